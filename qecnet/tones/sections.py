"""What steady tones add to the terminal's output and to the report."""

from functools import partial
from pathlib import Path
from typing import Any

from qecnet.analysis import Plot, Table
from qecnet.analysis.device_sections import DeviceSections
from qecnet.devices.tables import tone_table
from qecnet.devices.tones import save_tones, tone_rows

_RATE = (
    "A tone adds rate × |to⟩⟨from| and its conjugate to H. The Rabi frequency that you measure on "
    "that transition is therefore twice the rate: at a rate of 50 kHz, a π pulse takes 5 µs. The "
    "amplitude multiplies the drive's whole operator, such as a†b†; it is the rate over that "
    "transition's matrix element. Both are over 2π."
)


class ToneSections(DeviceSections):
    def knobs(self) -> Table:
        note = f"Levels are those of {', '.join(self.scheme.mode_names())}. {_RATE}"
        device, tones = self.scheme.device, self.scheme.tones
        return Table("Tones", note, tone_table(tone_rows(device, tones), device.drives))

    def plots(self) -> list[Plot]:
        from qecnet.plots import plot_tones

        drives = dict.fromkeys(tone.drive for tone in self.scheme.tones)
        panels: Any = [partial(plot_tones, self.scheme, drive) for drive in drives]
        caption = "Each drive's tones, over its transitions, which are labelled by their start."
        return [Plot("tones", caption, panels, (4.2, 3))] if drives else []

    def export(self, folder: Path) -> None:
        save_tones(self.scheme.device, self.scheme.tones, folder / "tones.csv")

    def lines(self) -> dict[str, str]:
        return {
            f"Tone {row['tone']}": f"{row['from → to']}: {row['frequency (MHz)']} MHz, rate "
            f"{row['rate']}, phase {row['phase (rad)']}, {row['bound']}".removesuffix(", ")
            for row in self.knobs().rows
        }

    def checks(self, results: dict[str, Any]) -> dict[str, str]:
        (low, high), difference = results["fidelity_ripple"], results["training_model_difference"]
        if difference is None:
            training = "the averaged one does not apply to open combs or strong crosstalk"
        elif results.get("model") == "averaged":
            training = "the averaged one, which gives these figures too"
        else:
            training = f"the averaged one differs by {difference:+.1e}; "
            training += "the fidelity is the full model's"
        return {
            "Ripple": f"F swings from {low:.4f} to {high:.4f} with the dispersive shifts",
            "Training model": training,
            "Decoder": f"within {results['decoder_gap']:.0e} of the best",
        }
