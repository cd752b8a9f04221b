"""A finished result as plain arrays, and its file."""

import math
from collections.abc import Callable, Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from qecnet.devices import Device, Tone, full
from qecnet.devices.tones import checked_tones
from qecnet.errors import InputError
from qecnet.inputs import arrays, files
from qecnet.inputs.arrays import ArrayLike
from qecnet.systems.archive import roles_from_arrays, roles_to_arrays
from qecnet.systems.system import bare_codes

FORMAT_VERSION = 3  # a scheme is written in the lowest version that can hold it

_REQUIRED = ["dims", "duration", "code", "hamiltonian", "jump_ops"]
_OPTIONAL = ["drift", "idle_jump_ops", "reference", "target", "origin"]
_QUIVER = 1e-5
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

        def convert(stack: np.ndarray) -> Any:
            ops = [qutip.Qobj(op, dims=[dims, dims]).to("csr") for op in stack]
            if (stack == stack[0]).all():
                return ops[0]
            return qutip.QobjEvo(lambda t: ops[int(t / self.duration * len(ops)) % len(ops)])

        hamiltonians, jump_ops = map(np.array, zip(*self.slices(), strict=True))
        h, jumps = convert(hamiltonians), [convert(stack) for stack in jump_ops.swapaxes(0, 1)]
        if exact or not any(isinstance(op, qutip.QobjEvo) for op in (h, *jumps)):
            return h, jumps, words
        return _quivering(qutip.QobjEvo(h), self.duration / len(hamiltonians)), jumps, words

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


def _quivering(hamiltonian: Any, span: float) -> Any:
    """H(t) in the frame exp(−iθV) with θ ∝ sin³(2πt/span), for a V that moves any plain state."""
    import qutip

    n, omega = hamiltonian.shape[0], 2 * math.pi / span
    mixer = qutip.qdiags([np.ones(n - 1) / 2, np.sin(np.arange(n)), np.ones(n - 1) / 2], [-1, 0, 1])
    mixer = qutip.Qobj(mixer.to("csr").data, dims=hamiltonian.dims)

    def at(t: float) -> Any:
        h, sine = hamiltonian(t), math.sin(omega * t)
        speed = 3 * omega * sine**2 * math.cos(omega * t)
        return h + _QUIVER * (speed * mixer - 1j * sine**3 * (mixer @ h - h @ mixer))

    return qutip.QobjEvo(at)
