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
_AMPLITUDE = (
    "A tone adds amplitude × exp(−i(ωt + phase)) × O and its conjugate to H, where O is its "
    "drive's whole operator, such as a²b†. The amplitude is over 2π."
)


class ToneSections(DeviceSections):
    def knobs(self) -> Table:
        note = f"Levels are those of {', '.join(self.scheme.mode_names())}. {_RATE}"
        note = _AMPLITUDE if self.scheme.protection.is_unresolved else note  # type: ignore[attr-defined]
        device, tones = self.scheme.device, self.scheme.tones
        return Table("Tones", note, tone_table(tone_rows(device, tones), device.drives))

    def plots(self) -> list[Plot]:
        from qecnet.plots import plot_tones

        drives = dict.fromkeys(tone.drive for tone in self.scheme.tones)
        drives = {name: None for name in drives if self.scheme.device.drive(name).is_resolved}
        panels: Any = [partial(plot_tones, self.scheme, drive) for drive in drives]
        caption = "Each drive's tones, over its transitions, which are labelled by their start."
        return [Plot("tones", caption, panels, (4.2, 3))] if drives else []

    def export(self, folder: Path) -> None:
        save_tones(self.scheme.device, self.scheme.tones, folder / "tones.csv")

    def lines(self) -> dict[str, str]:
        return {f"Tone {row['tone']}": _in_words(row) for row in self.knobs().rows}

    def checks(self, results: dict[str, Any]) -> dict[str, str]:
        decoder = {"Decoder": f"within {results['decoder_gap']:.0e} of the best"}
        if flips := results.get("flips"):
            kept = f"they keep {flips['qubit_check']:.4f} of the worst axis; a qubit keeps 1"
            return {"Slow modes": kept} | decoder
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
        } | decoder


def _in_words(row: dict[str, str]) -> str:
    where, size = f"{row['from → to']}: ", f"rate {row['rate']}"
    if not row["rate"]:
        where, size = "", f"amplitude {row['amplitude']}"
    parts = (
        f"{where}{row['frequency (MHz)']} MHz",
        size,
        f"phase {row['phase (rad)']}",
        row["bound"],
    )
    return ", ".join(filter(None, parts))
