"""`join`: two systems or two schemes side by side, with a coupling between them.

The joint space is the tensor product, with the modes of the first part before those of the second.
So the joint code words of two qubits are in the order 00, 01, 10, 11.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, overload

import numpy as np
import scipy.sparse

from qecnet.devices import Device, Shift
from qecnet.devices.parts import AnyTone, Tone
from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme
from qecnet.systems import Control, Dissipator, System


class _Side(NamedTuple):
    """Where one part lies in the joint space.

    Attributes:
        suffix: what is appended to its names.
        size_before, size_after: the dimensions of the spaces on either side of its own.
    """

    suffix: str
    size_before: int
    size_after: int

    def sparse(self, operator: np.ndarray | scipy.sparse.coo_array) -> scipy.sparse.coo_array:
        """One of its operators, in the joint space."""
        padded = scipy.sparse.kron(scipy.sparse.identity(self.size_before), operator)
        joint = scipy.sparse.kron(padded, scipy.sparse.identity(self.size_after), format="coo")
        return scipy.sparse.coo_array(joint)

    def dense(self, operator: np.ndarray) -> np.ndarray:
        return self.sparse(operator).toarray()

    def named(self, name: str) -> str:
        """Such as "cavity_1" for "cavity", and "cavity_1.loss" for "cavity.loss"."""
        owner, dot, rest = name.partition(".")
        return f"{owner}{self.suffix}{dot}{rest}" if name else ""


@overload
def join(
    first: System,
    second: System,
    coupling: ArrayLike | None = ...,
    controls: Iterable[Control] = ...,
) -> System: ...
@overload
def join(
    first: Scheme, second: Scheme, coupling: ArrayLike | Sequence[Shift] | None = ...
) -> Scheme: ...
def join(
    first: System | Scheme,
    second: System | Scheme,
    coupling: ArrayLike | Sequence[Shift] | None = None,
    controls: Iterable[Control] = (),
) -> System | Scheme:
    """Join two systems, or two schemes of constant ideal drives or of steady tones.

    Names get the suffix "_1" or "_2", as in "cavity_1".

    Args:
        first, second: the two parts. Schemes must have the same duration and decoder.
        coupling: a term of the joint Hamiltonian, in rad/µs. For schemes of tones it is a list of
            `Shift`s instead, between modes with those suffixes.
        controls: for systems, further drives on the joint space, such as a tunable coupler.

    Returns:
        The joint system or scheme.

    Example:
        A shift of the state |1, 1⟩ makes a controlled-Z gate between two bare qubits.

        >>> import numpy as np
        >>> from qecnet import Scheme, join
        >>> from qecnet.objectives import named_gate, scheme_fidelity
        >>> qubit = Scheme([2], 1.0, np.eye(2), np.zeros((2, 2)), [])
        >>> pair = join(qubit, qubit, coupling=np.diag([0, 0, 0, np.pi]))
        >>> round(scheme_fidelity(pair.replace(target=named_gate("cz", 4))), 6)
        1.0
    """
    if isinstance(first, System) and isinstance(second, System):
        return _join_systems(first, second, coupling, controls)
    if not isinstance(first, Scheme) or not isinstance(second, Scheme):
        raise InputError("join needs two Systems or two Schemes")
    if list(controls):
        raise InputError("a scheme's drives are set, so only systems take controls")
    return _join_schemes(first, second, coupling)


def _sides(first: System | Scheme, second: System | Scheme) -> tuple[_Side, _Side]:
    return _Side("_1", 1, second.size), _Side("_2", first.size, 1)


def _joint_modes(first: Iterable[int], second: Iterable[int], first_mode_count: int) -> list[int]:
    return [*first, *(first_mode_count + mode for mode in second)]


def _mode_roles(
    first: System | Scheme, second: System | Scheme
) -> tuple[list[int], list[int] | None]:
    """The joint storage modes, and the joint oscillators if both parts name theirs."""
    storage = _joint_modes(first.storage, second.storage, len(first.dims))
    if first.oscillators is None or second.oscillators is None:
        return storage, None
    return storage, _joint_modes(first.oscillators, second.oscillators, len(first.dims))


def _coupling_term(coupling: object, dims: tuple[int, ...]) -> np.ndarray | float:
    return 0.0 if coupling is None else arrays.to_hamiltonian(coupling, "coupling", dims)


def _join_systems(
    first: System, second: System, coupling: object, joint_controls: Iterable[Control]
) -> System:
    dims = first.dims + second.dims
    drift = _coupling_term(coupling, dims)
    controls = []
    dissipators = []
    for system, side in zip((first, second), _sides(first, second), strict=True):
        if system.engineered:
            # Its copies on each level of the other part would be trained apart from each other.
            raise InputError("a system with an EngineeredDissipator cannot be joined")
        drift = drift + side.dense(system.drift)
        for control in system.controls:
            controls.append(
                Control(side.sparse(control.op), control.bound, side.named(control.name))
            )
        for channel in system.dissipators:
            bounds = channel.bounds if channel.trainable else None
            name = side.named(channel.name)
            operator = side.sparse(channel.op)
            dissipators.append(
                Dissipator(operator, channel.rate, bounds, name, engineered=channel.engineered)
            )

    reference = None
    if first.reference is not None and second.reference is not None:
        reference = np.kron(first.reference, second.reference)
    storage, oscillators = _mode_roles(first, second)
    controls += joint_controls
    return System(
        dims, drift, controls, dissipators, reference, storage=storage, oscillators=oscillators
    )


def _join_schemes(first: Scheme, second: Scheme, coupling: object) -> Scheme:
    if not np.isclose(first.duration, second.duration):
        raise InputError(
            f"the schemes last {first.duration:g} and {second.duration:g} µs. Give them one "
            "duration, with scheme.replace(duration=…)"
        )
    if first.all_drifts() or second.all_drifts():
        raise InputError("join scheme.without_drift(), and then give the pair its drifts")
    if isinstance(first.decoder, Scheme) or first.decoder != second.decoder:
        raise InputError('the schemes need the same decoder: "best", "words", "loss" or none')

    kinds = {kind_of(scheme.protection).name for scheme in (first, second)}
    if kinds == {"tones"}:
        pair = _join_tones(first, second, coupling)
    elif kinds == {"drives"} and first.is_constant and second.is_constant:
        pair = _join_ideal_drives(first, second, coupling)
    else:
        raise InputError(
            "join needs two schemes of constant ideal drives, or two of steady tones. The steps of "
            "a cycle cannot overlap, so write a cycle for two qubits as one device file"
        )
    return pair.replace(target=_joint_target(first, second), decoder=first.decoder)


def _joint_target(first: Scheme, second: Scheme) -> np.ndarray | None:
    if first.target is None and second.target is None:
        return None
    first_gate, second_gate = (
        np.eye(len(scheme.code)) if scheme.target is None else scheme.target
        for scheme in (first, second)
    )
    return np.kron(first_gate, second_gate)


def _join_ideal_drives(first: Scheme, second: Scheme, coupling: object) -> Scheme:
    dims = first.dims + second.dims
    # Like the drives, the coupling is off in the unprotected storage that sets break-even.
    hamiltonian = _coupling_term(coupling, dims)
    drift: np.ndarray | float = 0.0
    jump_ops = []
    idle_jump_ops = []
    names = []
    for scheme, side in zip((first, second), _sides(first, second), strict=True):
        hamiltonian = hamiltonian + side.dense(scheme.hamiltonian)
        drift = drift + side.dense(scheme.drift)
        jump_ops += [side.dense(jump) for jump in scheme.jump_ops]
        idle_jump_ops += [side.dense(jump) for jump in scheme.idle_jump_ops]
        names += [side.named(name) for name in scheme.channel_names()]
    storage, oscillators = _mode_roles(first, second)
    return Scheme(
        dims,
        first.duration,
        np.kron(first.code, second.code),
        hamiltonian,
        jump_ops,
        drift=drift,
        idle_jump_ops=idle_jump_ops,
        storage=storage,
        oscillators=oscillators,
        jump_names=names,
    )


def _join_tones(first: Scheme, second: Scheme, coupling: object) -> Scheme:
    if coupling is not None and not isinstance(coupling, list | tuple):
        raise InputError("the coupling of two devices must be a list of Shifts")
    modes = []
    shifts = []
    drives = []
    tones = []
    for scheme, side in zip((first, second), _sides(first, second), strict=True):
        device = scheme.device
        for index, mode in enumerate(device.modes):
            is_storage = index in device.storage
            modes.append(
                dataclasses.replace(mode, name=mode.name + side.suffix, storage=is_storage)
            )
        for shift in device.shifts:
            shifts.append(dataclasses.replace(shift, modes=_suffixed(shift.modes, side)))
        for drive in device.drives:
            stark = {name + side.suffix: value for name, value in dict(drive.stark or {}).items()}
            renamed = dataclasses.replace(
                drive,
                name=drive.name + side.suffix,
                raises=_suffixed(drive.raises, side),
                lowers=_suffixed(drive.lowers, side),
                stark=stark or None,
            )
            drives.append(renamed)
        tones += [_moved_tone(tone, side, first, second) for tone in scheme.tones]
    joint_device = Device(modes, [*shifts, *(coupling or ())], drives)
    return Scheme.of_device(joint_device, first.duration, np.kron(first.code, second.code), tones)


def _suffixed(names: Iterable[str], side: _Side) -> tuple[str, ...]:
    return tuple(name + side.suffix for name in names)


def _moved_tone(tone: AnyTone, side: _Side, first: Scheme, second: Scheme) -> AnyTone:
    """The same tone on the joint device. Its transition has the other part's modes in level 0."""
    moved = dataclasses.replace(tone, drive=tone.drive + side.suffix)
    if not isinstance(moved, Tone):
        return moved
    is_of_first = side.size_before == 1
    if is_of_first:
        ground_levels = (0,) * len(second.dims)
        source = (*moved.source, *ground_levels)
    else:
        ground_levels = (0,) * len(first.dims)
        source = (*ground_levels, *moved.source)
    return dataclasses.replace(moved, source=source)
