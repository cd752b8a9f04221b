"""What steady tones add to the terminal's output and to the report."""

from functools import partial
from pathlib import Path
from typing import Any

from qecnet.analysis import Plot, Sections, Table
from qecnet.devices.tables import tone_table
from qecnet.devices.tones import save_tones, tone_rows

_RATE = (
    "A tone adds rate × |to⟩⟨from| and its conjugate to H. The Rabi frequency that you measure on "
    "that transition is therefore twice the rate: at a rate of 50 kHz, a π pulse takes 5 µs. The "
    "amplitude multiplies the drive's whole operator, such as a†b†; it is the rate over that "
    "transition's matrix element. Both are over 2π."
)
_NOTES = {
    "Modes": "Frequencies are over 2π. Kerr is K of (K/2) a†²a², T₁ is 1/κ, and n̄ is the "
    "thermal occupation.",
    "Shifts": "With a and b the first and the second mode, H has χ a†a b†b + (χ′/2) a†²a² b†b.",
    "Drives": "Each tone of a drive adds a quantum to the modes that it raises, and takes one from "
    "those that it lowers. A mode that is named twice changes by two.",
}
_LISTS = {
    "T₁": "Several T₁ are those of levels 1, 2, … in turn.",
    "measured T₁": "Several measured T₁ are those of levels 1, 2, … in turn.",
    "T₂": "Several T₂ are the Ramsey times of level 0 with levels 1, 2, … in turn.",
    "pure Tφ": "Several Tφ are those of level 0 with levels 1, 2, … in turn.",
    "χ": "Several χ are the shifts of the first mode with the second in level 1, 2, … in turn.",
}
_FIELDS = {
    "t1": "T₁",
    "loss": "loss rate",
    "dephasing": "pure dephasing rate",
    "thermal_occupation": "n̄",
    "kerr": "Kerr",
    "anharmonicity": "anharmonicity",
}


class ToneSections(Sections):
    def hardware(self) -> list[Table]:
        tables = self.scheme.device.tables().items()
        return [Table(title, _note(title, rows), rows) for title, rows in tables]

    def knobs(self) -> Table:
        note = f"Levels are those of {', '.join(self.scheme.mode_names())}. {_RATE}"
        device, tones = self.scheme.device, self.scheme.tones
        return Table("Tones", note, tone_table(tone_rows(device, tones), device.drives))

    def origins(self) -> dict[str, str]:
        source = self.scheme.device.source
        return ({"Device source": source} if source else {}) | super().origins()

    def parameter_names(self) -> dict[str, str]:
        device, names = self.scheme.device, dict[str, str]()
        for mode in device.modes:
            names |= {f"modes.{mode.name}.{k}": f"{v} of {mode.name}" for k, v in _FIELDS.items()}
        for index, shift in enumerate(device.shifts):
            for field, symbol in (("chi", "χ"), ("chi_prime", "χ′")):
                names[f"shifts.{index}.{field}"] = f"{symbol} of {' and '.join(shift.modes)}"
        return names | {f"drives.{d.name}.rates": f"all rates of {d.name}" for d in device.drives}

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


def _note(title: str, rows: list[dict[str, str]]) -> str:
    """What a table of the device means; and its lists and driven values, if it has any."""
    lists = [text for key, text in _LISTS.items() if any(", " in r.get(key, "") for r in rows)]
    if any("(on" in row.get("n̄", "") for row in rows):
        lists.append("An n̄ marked “on” holds while the tones play.")
    return " ".join([_NOTES.get(title, ""), *lists])
