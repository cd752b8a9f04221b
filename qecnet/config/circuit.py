"""The TOML file of a circuit."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, field_validator, model_validator

from qecnet import units
from qecnet.circuit import Circuit, Fluxonium, tune_oscillator
from qecnet.config.fields import AnyCase, Count, Number, Rate, Section, Whole
from qecnet.config.loading import merge
from qecnet.config.reading import read_toml, validate
from qecnet.errors import InputError
from qecnet.inputs import files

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

    def build_device(self, model: str = "paper") -> Circuit:
        """The circuit in that model, before any design."""
        qubit, frequency, known = self.qubit, self.oscillator.frequency, None
        if qubit.omega_ge and qubit.omega_ef and qubit.ratio:
            levels = qubit.omega_ge, qubit.omega_ef, qubit.ratio
        else:
            known = Fluxonium(qubit.e_c, qubit.e_j, qubit.e_l, qubit.flux)
            levels = known.levels().transitions()
        a, b, c = self.oscillator, qubit, self.reset
        device = Circuit(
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
    """Read a circuit's TOML file, with its options for design, compilation and tuning.

    Args:
        path: a file of changes to the paper's circuit. Without one, nothing is changed.

    Returns:
        The checked settings, with frequencies and rates in rad/µs. A value that the file gives
        has no bounds in `design`, so that it is kept.

    Example:
        >>> from qecnet.config import load_circuit_config
        >>> sorted(load_circuit_config().design.bounds())
        ['coupling', 'omega_a']
    """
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


def load_circuit(path: files.PathLike | None = None, model: str = "paper") -> Circuit:
    """Build the circuit that a TOML file describes, before any design.

    Args:
        path: a file of changes to the paper's circuit. Without one, nothing is changed.
        model: "paper" or "converged", whatever the file says. Tones for real hardware need
            "converged".

    Returns:
        The circuit, with frequencies and rates in rad/µs.

    Example:
        >>> from qecnet.config import load_circuit
        >>> from qecnet.units import MHZ
        >>> round(load_circuit(model="converged").omega_a / MHZ)
        3500
    """
    return load_circuit_config(path).build_device(model)
