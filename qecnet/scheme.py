"""A finished result as plain arrays, and its file."""

import math
from collections.abc import Callable, Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from qecnet.devices import Device, Tone, full
from qecnet.devices.tables import tone_table
from qecnet.devices.tones import checked_tones, tone_rows
from qecnet.devices.words import ket_labels, show_word
from qecnet.errors import InputError
from qecnet.inputs import arrays, files
from qecnet.inputs.arrays import ArrayLike
from qecnet.inputs.tables import as_html
from qecnet.systems import naming
from qecnet.systems.archive import roles_from_arrays, roles_to_arrays
from qecnet.systems.exporting import slices_to_qutip
from qecnet.systems.operators import basis_label
from qecnet.systems.system import bare_codes
from qecnet.units import show_time

FORMAT_VERSION = 3  # a scheme is written in the lowest version that can hold it

_REQUIRED = ["dims", "duration", "code", "hamiltonian", "jump_ops"]
_OPTIONAL = ["drift", "idle_jump_ops", "reference", "target", "origin", "jump_names"]
_OF_DEVICE = {"device", "duration", "code", "tones", "reference", "target", "origin"}
_TONE_ARRAYS = ["tone_drives", "tone_sources", "tone_rates", "tone_frequencies", "tone_phases"]
_SHIPPED = Path(__file__).parent / "schemes"


def shipped_names() -> list[str]:
    """The best known schemes of the standard problem, which `Scheme.load` opens by name."""
    return sorted(path.stem for path in _SHIPPED.glob("*.npz"))


class Scheme:
    """Code words, and the Hamiltonian and decay channels under which they live.

    Args:
        dims: the number of levels of each mode, with product n.
        duration: the time at which the scheme is judged, in µs.
        code: orthonormal code words as rows, shape (d, n).
        hamiltonian: drift and drives together, shape (n, n), in rad/µs. Or (s, n, n), for
            s equal slices of the duration, after which they repeat.
        jump_ops: shape (k, n, n), √rate included; or (s, k, n, n), with such slices.
        drift: the part of the Hamiltonian that stays with the drives off. Zero by default.
        idle_jump_ops: the decay that stays with the drives off. By default all of `jump_ops`
            (of the first slice).
        reference: the unprotected states that define break-even, shape (d, n). By default the
            lowest levels of the best storage mode; for a single word, that word.
        target: the logical gate that is performed in one duration, shape (d, d), if any.
        origin: how the scheme was made, in words.
        storage, oscillators, rebuild: as for a `System`.
        jump_names: of each of `jump_ops`, for the error budget. By default they are recognised.

    A scheme from `of_device` also has its `device` and `tones`. Its `hamiltonian` is then the
    static part alone, in the lab frame, and the tones act on top of it.
    """

    device: Device | None = None
    tones: tuple[Tone, ...] = ()

    def __init__(
        self,
        dims: Iterable[int],
        duration: float,
        code: ArrayLike,
        hamiltonian: ArrayLike,
        jump_ops: Iterable[ArrayLike],
        *,
        drift: ArrayLike | None = None,
        idle_jump_ops: Iterable[ArrayLike] | None = None,
        reference: ArrayLike | None = None,
        target: ArrayLike | None = None,
        origin: str = "",
        storage: Iterable[int] | int = (0,),
        oscillators: Iterable[int] | None = None,
        rebuild: Callable[[tuple[int, ...]], Any] | None = None,
        jump_names: Iterable[str] | None = None,
    ) -> None:
        self.dims = arrays.to_dims(dims)
        self.storage = arrays.to_storage(storage, self.dims)
        self.oscillators = arrays.to_modes(oscillators, "oscillators", self.dims)
        self.rebuild = rebuild
        self.size = math.prod(self.dims)
        self.duration = arrays.to_number(duration, "duration")
        self.code = self._orthonormal(code, "code")
        self.hamiltonian, self.jump_ops = self._generators(hamiltonian, jump_ops)
        self.drift = np.zeros((self.size, self.size), complex)
        if drift is not None:
            self.drift = arrays.to_hamiltonian(drift, "drift", self.dims)
        self.idle_jump_ops = self.slices()[0][1]
        if idle_jump_ops is not None:
            self.idle_jump_ops = self._operators(idle_jump_ops, "idle_jump_ops")
        self.reference = self.code
        if len(self.code) > 1:
            self.reference = bare_codes(self.dims, len(self.code), self.storage)[0]
        if reference is not None:
            self.reference = self._orthonormal(reference, "reference")
        if len(self.reference) != len(self.code):
            raise InputError(f"reference must hold {len(self.code)} states, as the code does")
        self.target = (
            None if target is None else arrays.to_unitary(target, "target", len(self.code))
        )
        self.origin = str(origin)
        self.jump_names = None if jump_names is None else [str(name) for name in jump_names]
        if self.jump_names and len(self.jump_names) != self.jump_ops.shape[-3]:
            raise InputError(f"jump_names must name each of the {self.jump_ops.shape[-3]} jump_ops")

    @classmethod
    def of_device(
        cls, device: Device, duration: float, code: ArrayLike, tones: Iterable[Tone], **more: Any
    ) -> "Scheme":
        """Code words, which may be kets of the storage modes alone, under `tones` on a device."""
        tones = checked_tones(device, tones)
        driven, idle = device.system(driven=bool(tones)), device.system()
        more |= {"drift": idle.drift, "idle_jump_ops": idle.idle_jump_ops()}
        parts = duration, code, driven.drift, driven.idle_jump_ops()
        scheme = cls(device.dims, *parts, storage=device.storage, **more)
        scheme.device, scheme.tones = device, tones
        return scheme

    @property
    def measure(self) -> str:
        """The name of the fidelity by which the scheme is judged, unless another is asked for."""
        return "decoded" if self.device else "modified"

    def mode_names(self) -> list[str]:
        if self.device:
            return [mode.name for mode in self.device.modes]
        return naming.mode_names(self.dims, self.storage)

    def channel_names(self) -> list[str]:
        """Of each jump operator. Several may share a name, such as "transmon.loss"."""
        if self.device:
            return [channel.name for channel in self.device.channels(bool(self.tones))]
        stack = self.jump_ops.reshape(len(self.slices()), -1, self.size, self.size)
        strongest = stack[np.linalg.norm(stack, axis=(2, 3)).argmax(0), np.arange(stack.shape[1])]
        given = self.jump_names or [""] * len(strongest)
        return [
            name or naming.channel_name(jump, self.dims, self.storage) or f"jump_ops[{index}]"
            for index, (name, jump) in enumerate(zip(given, strongest, strict=True))
        ]

    def shown_words(self) -> list[str]:
        """Each word's largest amplitudes, as text."""
        stored = self.code[:, arrays.storage_states(self.dims, self.storage)]
        if np.linalg.norm(stored, axis=1).min() < 0.999:
            labels = [basis_label(self.dims, index) for index in range(self.size)]
            return [show_word(word, labels) for word in self.code]
        return [
            show_word(word, ket_labels([self.dims[m] for m in self.storage])) for word in stored
        ]

    def _repr_html_(self) -> str:
        modes = zip(self.mode_names(), self.dims, strict=True)
        facts = {
            "modes": ", ".join(f"{name} ({levels})" for name, levels in modes),
            "channels": ", ".join(dict.fromkeys(self.channel_names())),
            "duration": show_time(self.duration),
        }
        words = [{"word": str(i), "ket": text} for i, text in enumerate(self.shown_words())]
        tones = tone_table(tone_rows(self.device, self.tones)) if self.device else []
        return as_html({"Scheme": [facts], "Code": words, "Tones": tones})

    def _generators(
        self, hamiltonian: ArrayLike, jump_ops: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        if getattr(hamiltonian, "ndim", 2) != 3:
            checked = arrays.to_hamiltonian(hamiltonian, "hamiltonian", self.dims)
            return checked, self._operators(jump_ops, "jump_ops")
        if np.ndim(jump_ops) != 4 or not 0 < len(hamiltonian) == len(jump_ops):
            raise InputError(
                f"with {len(hamiltonian)} slices of hamiltonian, jump_ops must have shape "
                f"({len(hamiltonian)}, k, n, n), but has shape {np.shape(jump_ops)}"
            )
        each = [self._generators(*pair) for pair in zip(hamiltonian, jump_ops, strict=True)]
        return np.array([h for h, _ in each]), np.array([jumps for _, jumps in each])

    @property
    def is_constant(self) -> bool:
        return self.hamiltonian.ndim == 2

    def slices(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """H and the jump operators in each equal slice of the duration."""
        if self.is_constant:
            return [(self.hamiltonian, self.jump_ops)]
        return list(zip(self.hamiltonian, self.jump_ops, strict=True))

    def _orthonormal(self, states: ArrayLike, name: str) -> np.ndarray:
        kets = arrays.to_kets(states, name, self.dims, self.storage)
        cleaned = arrays.orthonormalise(kets, f"the rows of {name}")
        gap = abs(kets.conj() @ kets.T - np.eye(len(kets))).max()
        if gap > 1e-5:
            raise InputError(f"the rows of {name} must be orthonormal, but are off by {gap:.2g}")
        return cleaned if gap > 1e-13 else kets

    def _operators(self, operators: ArrayLike, name: str) -> np.ndarray:
        if getattr(operators, "ndim", 3) != 3 and np.size(operators):
            shape = np.shape(operators)
            raise InputError(
                f"{name} must have shape (k, {self.size}, {self.size}), but has shape {shape}"
            )
        stack = [
            arrays.to_operator(op, f"{name}[{i}]", self.dims) for i, op in enumerate(operators)
        ]
        return np.array(stack, complex).reshape(-1, self.size, self.size)

    def to_arrays(self) -> dict[str, Any]:
        fields = {key: getattr(self, key) for key in _REQUIRED + _OPTIONAL}
        fields |= roles_to_arrays(self.storage, self.oscillators, self.rebuild)
        if self.device:
            names = list(self.device.transitions)
            rows = [(names.index(tone.drive), *astuple(tone)[1:]) for tone in self.tones]
            fields |= {key: np.array([r[i] for r in rows]) for i, key in enumerate(_TONE_ARRAYS)}
            fields["device"] = self.device.to_json()
        return {key: value for key, value in fields.items() if value is not None}

    @property
    def format_version(self) -> int:
        return 3 if self.device or self.storage != (0,) else 1 if self.is_constant else 2

    def replace(self, **changes: Any) -> "Scheme":
        """A copy with some fields changed."""
        if self.device:
            if fixed := sorted(changes.keys() - _OF_DEVICE):
                raise InputError(f"a device sets its scheme's {fixed[0]}: change device or tones")
            return Scheme.of_device(**({key: getattr(self, key) for key in _OF_DEVICE} | changes))
        if "jump_ops" in changes and np.array_equal(self.idle_jump_ops, self.jump_ops):
            changes.setdefault("idle_jump_ops", None)
        if (
            "jump_ops" in changes
            and self.jump_names
            and len(changes["jump_ops"]) != len(self.jump_ops)
        ):
            changes.setdefault("jump_names", None)
        keys = [*_REQUIRED, *_OPTIONAL, "storage", "oscillators", "rebuild"]
        return Scheme(**({key: getattr(self, key) for key in keys} | changes))

    def is_close(self, other: "Scheme") -> bool:
        """Whether the two are the same scheme, up to rounding."""
        ours, theirs = self._defining_arrays(), other._defining_arrays()
        return all(
            np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-9, 1e-9)
            for a, b in zip(ours, theirs, strict=True)
        )

    def _defining_arrays(self) -> list[Any]:
        tones = [(*t.source, t.rate * np.exp(1j * t.phase), t.frequency) for t in self.tones]
        return [*(getattr(self, key) for key in _REQUIRED), self.storage, tones]

    def references(self) -> list[np.ndarray]:
        """The unprotected codes, of which the best sets break-even: one for each storage mode."""
        bare = bare_codes(self.dims, len(self.code), self.storage)
        return bare if np.array_equal(bare[0], self.reference) else [self.reference]

    def unprotected(self, reference: np.ndarray | None = None) -> "Scheme":
        """The same device storing its reference states with the drives off."""
        off: dict[str, Any] = {"hamiltonian": self.drift, "jump_ops": self.idle_jump_ops}
        code = self.reference if reference is None else reference
        return self.replace(code=code, target=None, **({"tones": ()} if self.device else off))

    def to_qutip(self, *, exact: bool = False) -> tuple[Any, list[Any], list[Any]]:
        """H, the collapse operators and the code words, as `Qobj`s with the right dims.

        Operators that vary in time are `QobjEvo`s. A device is seen in a rotating frame, in which
        each storage mode turns at its own frequency.

        An adaptive solver steps over a slice if nothing moves before it. So a schedule's frame
        quivers by 1e-5, and is at rest at the ends and the middle of each slice. With `exact` it
        does not, and the solver needs a `max_step` below one slice.
        """
        import qutip

        dims = list(self.dims)
        words = [qutip.Qobj(word, dims=[dims, [1] * len(dims)]) for word in self.code]
        if self.device:
            return *full.to_qutip(self.device, self.tones), words
        return *slices_to_qutip(self.slices(), dims, self.duration, exact), words

    def save(self, path: files.PathLike) -> None:
        """Write a `.npz` file that NumPy alone can read."""
        files.write_arrays(path, {"format_version": self.format_version} | self.to_arrays())

    @classmethod
    def load(cls, path: files.PathLike) -> "Scheme":
        """Open a scheme file, the scheme of a run folder, or a shipped scheme by name."""
        path = Path(path)
        if not path.exists():
            if str(path).lower() not in shipped_names():
                raise InputError(
                    f"{path}: no such scheme file, run folder or shipped scheme "
                    f"({', '.join(shipped_names())})"
                )
            path = _SHIPPED / f"{str(path).lower()}.npz"
        if path.is_dir():
            path /= "scheme.npz"
        stored = files.read_arrays(path, "scheme", FORMAT_VERSION, _REQUIRED)
        try:
            return cls.from_arrays(stored)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_arrays(cls, stored: dict[str, Any]) -> "Scheme":
        fields = {key: stored[key] for key in _REQUIRED + _OPTIONAL if key in stored}
        dims = np.ravel(fields["dims"]).tolist()
        fields["dims"] = [int(d) if isinstance(d, float) and d.is_integer() else d for d in dims]
        if np.size(fields["duration"]) == 1:
            fields["duration"] = np.asarray(fields["duration"]).item()
        scheme = cls(**fields, **roles_from_arrays(stored))
        return scheme._on_device(stored) if "device" in stored else scheme

    def _on_device(self, stored: dict[str, Any]) -> "Scheme":
        device = Device.from_json(str(stored["device"]))
        try:
            rows = zip(*(stored[key].tolist() for key in _TONE_ARRAYS), strict=True)
            tones = [Tone(device.drives[drive].name, *rest) for drive, *rest in rows]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"its tones are incomplete or damaged: {error}") from None
        more = {"reference": self.reference, "target": self.target, "origin": self.origin}
        scheme = Scheme.of_device(device, self.duration, self.code, tones, **more)
        ours, made = (np.array([s.hamiltonian, *s.jump_ops]) for s in (self, scheme))
        if ours.shape != made.shape or not np.allclose(ours, made, 1e-9, 1e-6):
            raise InputError("its hamiltonian or jump_ops are not those of its device")
        return scheme

    def __repr__(self) -> str:
        return f"Scheme(dims={self.dims}, {len(self.code)} words, duration={self.duration:g} µs)"
