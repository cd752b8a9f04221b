"""The TOML file of a circuit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from qecnet import units
from qecnet.config.fields import AnyCase, Count, Number, Rate, Section
from qecnet.config.loading import merge
from qecnet.config.reading import read_toml, validate
from qecnet.inputs import files

if TYPE_CHECKING:
    from qecnet.circuit import Device

FORMAT_VERSION = 1

_PAPERS = Path(__file__).parent / "device.toml"
_Positive = Annotated[Number, Field(gt=0)]
_Energy = Annotated[Rate, Field(gt=0)]


class QubitConfig(Section):
    e_c: _Energy
    e_j: _Energy
    e_l: _Energy
    flux: Number
    loss: Rate
    omega_ge: _Energy | None = None
    omega_ef: _Energy | None = None
    ratio: _Positive | None = None

    @model_validator(mode="after")
    def _all_or_none(self) -> "QubitConfig":
        if 0 < [self.omega_ge, self.omega_ef, self.ratio].count(None) < 3:
            raise ValueError("a measured qubit needs all of omega_ge, omega_ef and ratio")
        return self


class OscillatorConfig(Section):
    frequency: float | Literal["tune"]
    coupling: _Energy
    loss: _Energy

    @field_validator("frequency", mode="plain")
    @classmethod
    def _parse(cls, value: Any) -> float | str:
        return "tune" if str(value).strip().lower() == "tune" else units.parse_rate(value)


class ResetConfig(Section):
    frequency: _Energy
    ratio: _Positive


class SquidsConfig(Section):
    zero_point: tuple[_Positive, _Positive, _Positive]
    energies: tuple[_Energy, _Energy, _Energy, _Energy]


class CompilerConfig(Section):
    placement: Annotated[Literal["even", "paper"], AnyCase]
    drop_budget: Annotated[Number, Field(ge=0)]
    compensate_stark: bool
    lossy_qubit: bool


class CircuitConfig(Section):
    format_version: Count = FORMAT_VERSION
    qubit: QubitConfig
    oscillator: OscillatorConfig
    reset: ResetConfig
    squids: SquidsConfig
    compiler: CompilerConfig

    def build_device(self) -> "Device":
        from qecnet.circuit import Device, fluxonium, tune_oscillator

        qubit, frequency = self.qubit, self.oscillator.frequency
        if qubit.omega_ge and qubit.omega_ef and qubit.ratio:
            levels = qubit.omega_ge, qubit.omega_ef, qubit.ratio
        else:
            levels = fluxonium(qubit.e_c, qubit.e_j, qubit.e_l, qubit.flux)
        device = Device(
            *levels,
            omega_a=levels[0] / 2 if frequency == "tune" else frequency,
            omega_c=self.reset.frequency,
            coupling=self.oscillator.coupling,
            loss=self.oscillator.loss,
            qubit_loss=qubit.loss,
            reset_ratio=self.reset.ratio,
            zero_point=self.squids.zero_point,
            squid_energies=self.squids.energies,
        )
        return tune_oscillator(device) if frequency == "tune" else device


def load_circuit_config(path: files.PathLike | None = None) -> CircuitConfig:
    """The paper's circuit, with whatever the TOML file at `path` changes."""
    changes = read_toml(Path(path)) if path else {}
    files.check_version(Path(path or _PAPERS), changes.get("format_version", 1), FORMAT_VERSION)
    return validate(CircuitConfig, merge(read_toml(_PAPERS), changes), str(path))


def load_device(path: files.PathLike | None = None) -> "Device":
    """The device of `load_circuit_config`."""
    return load_circuit_config(path).build_device()
