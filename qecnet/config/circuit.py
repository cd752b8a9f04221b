"""The TOML file of a circuit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, StrictBool, field_validator, model_validator

from qecnet import units
from qecnet.config.fields import AnyCase, Count, Number, Rate, Section, Whole
from qecnet.config.loading import merge
from qecnet.config.reading import read_toml, validate
from qecnet.errors import InputError
from qecnet.inputs import files

if TYPE_CHECKING:
    from qecnet.circuit import Device

FORMAT_VERSION = 1

_PAPERS = Path(__file__).parent / "device.toml"
_Positive = Annotated[Number, Field(gt=0)]
_Energy = Annotated[Rate, Field(gt=0)]


class _Noisy(Section):
    dephasing: Rate = 0.0
    thermal_occupation: Annotated[Number, Field(ge=0)] = 0.0


class QubitConfig(_Noisy):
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


class OscillatorConfig(_Noisy):
    frequency: float | Literal["tune"]
    coupling: _Energy
    loss: _Energy

    @field_validator("frequency", mode="plain")
    @classmethod
    def _parse(cls, value: Any) -> float | str:
        return "tune" if str(value).strip().lower() == "tune" else units.parse_rate(value)


class ResetConfig(_Noisy):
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


class DesignConfig(Section):
    frequency: tuple[_Energy, _Energy] | None = None
    coupling: tuple[_Energy, _Energy] | None = None
    e_c: tuple[_Energy, _Energy] | None = None
    e_j: tuple[_Energy, _Energy] | None = None
    e_l: tuple[_Energy, _Energy] | None = None
    flux: tuple[Number, Number] | None = None

    @field_validator("*")
    @classmethod
    def _in_order(cls, bounds: tuple[float, float] | None) -> Any:
        if bounds and bounds[0] > bounds[1]:
            raise ValueError("give the lowest value first")
        return bounds

    def bounds(self) -> dict[str, tuple[float, float]]:
        """For `qecnet.circuit.design`."""
        return {key.replace("frequency", "omega_a"): value for key, value in self if value}


class TuningConfig(Section):
    evaluations: Whole = 0
    always: StrictBool = False


class CircuitConfig(Section):
    format_version: Count = FORMAT_VERSION
    model: Annotated[Literal["converged", "paper"], AnyCase] = "converged"
    qubit: QubitConfig
    oscillator: OscillatorConfig
    design: DesignConfig = DesignConfig()
    reset: ResetConfig
    squids: SquidsConfig
    compiler: CompilerConfig
    training: TuningConfig = TuningConfig()

    def build_device(self, model: str = "paper") -> "Device":
        """The circuit in that model, before any design."""
        from qecnet.circuit import Device, Fluxonium, tune_oscillator

        qubit, frequency, known = self.qubit, self.oscillator.frequency, None
        if qubit.omega_ge and qubit.omega_ef and qubit.ratio:
            levels = qubit.omega_ge, qubit.omega_ef, qubit.ratio
        else:
            known = Fluxonium(qubit.e_c, qubit.e_j, qubit.e_l, qubit.flux)
            levels = known.levels().transitions()
        a, b, c = self.oscillator, qubit, self.reset
        device = Device(
            *levels,
            omega_a=levels[0] / 2 if frequency == "tune" else frequency,
            omega_c=c.frequency,
            coupling=a.coupling,
            loss=a.loss,
            qubit_loss=b.loss,
            reset_ratio=c.ratio,
            zero_point=self.squids.zero_point,
            squid_energies=self.squids.energies,
            model=model,
            fluxonium=known,
            dephasing=(a.dephasing, b.dephasing, c.dephasing),
            thermal_occupation=(a.thermal_occupation, b.thermal_occupation, c.thermal_occupation),
        )
        return tune_oscillator(device) if (frequency, model) == ("tune", "paper") else device


def load_circuit_config(path: files.PathLike | None = None) -> CircuitConfig:
    """The paper's circuit, with whatever the TOML file at `path` changes."""
    changes = read_toml(Path(path)) if path else {}
    files.check_version(Path(path or _PAPERS), changes.get("format_version", 1), FORMAT_VERSION)
    config = validate(CircuitConfig, merge(read_toml(_PAPERS), changes), str(path))
    given = {*changes.get("oscillator", ()), *changes.get("qubit", ())}
    given -= {"frequency"} if config.oscillator.frequency == "tune" else set()
    given |= {"e_c", "e_j", "e_l", "flux"} if config.qubit.ratio else set()
    if both := sorted(given & changes.get("design", {}).keys()):
        raise InputError(f"{path}: design.{both[0]} gives bounds for a value that the file fixes")
    fixed = dict.fromkeys(given & DesignConfig.model_fields.keys())
    return config.model_copy(update={"design": config.design.model_copy(update=fixed)})


def load_device(path: files.PathLike | None = None, model: str = "paper") -> "Device":
    """The device of `load_circuit_config`. For tones that will be played, ask for "converged"."""
    return load_circuit_config(path).build_device(model)
