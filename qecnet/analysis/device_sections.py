"""What the report says of a `Device`, whatever is played on it."""

from qecnet.analysis.sections import Sections, Table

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


class DeviceSections(Sections):
    def hardware(self) -> list[Table]:
        tables = self.scheme.device.tables().items()
        return [Table(title, _note(title, rows), rows) for title, rows in tables]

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
        for drive in device.drives:
            names[f"drives.{drive.name}.rates"] = f"all rates of {drive.name}"
            names[f"drives.{drive.name}.amplitudes"] = f"amplitude of {drive.name}"
        return names


def _note(title: str, rows: list[dict[str, str]]) -> str:
    """What a table of the device means; and its lists and driven values, if it has any."""
    lists = [text for key, text in _LISTS.items() if any(", " in r.get(key, "") for r in rows)]
    if any("(on" in row.get("n̄", "") for row in rows):
        lists.append("An n̄ marked “on” holds while the tones play.")
    return " ".join([_NOTES.get(title, ""), *lists])
