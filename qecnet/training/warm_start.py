"""Starting a model from a scheme that was made for a somewhat different device."""

import numpy as np

from qecnet.devices import Tone
from qecnet.devices.tones import addressed, retuned
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.model import AQECModel
from qecnet.model.parameters import Amplitudes, Rates
from qecnet.scheme import Scheme
from qecnet.systems import System
from qecnet.systems.cropping import shared_states
from qecnet.systems.fitting import fit_amplitudes

_NEGLIGIBLE = 1e-9


def warm_start(model: AQECModel, scheme: Scheme) -> list[str]:
    """Give `model` as much of the scheme's code, drives and rates as its system allows.

    The model keeps its own drift, fixed rates and duration.

    Returns:
        A sentence for each thing that had to be dropped or clipped.
    """
    system = model.system
    if len(scheme.dims) != len(system.dims) or len(scheme.code) != model.logical_dim:
        raise InputError(
            f"cannot start from a scheme with {len(scheme.code)} words on dims {scheme.dims}: "
            f"the model has {model.logical_dim} words on dims {system.dims}"
        )
    if bool(scheme.device) != bool(model.device) or scheme.storage != system.storage:
        kinds = ["a device" if x.device else "a system" for x in (scheme, model)]
        raise InputError(
            f"cannot start {kinds[1]} with storage {system.storage} from a scheme of {kinds[0]} "
            f"with storage {scheme.storage}"
        )
    common = np.minimum(scheme.dims, system.dims).tolist()
    source, target = shared_states(common, scheme.dims), shared_states(common, system.dims)
    notes: list[str] = []

    code = np.zeros((model.logical_dim, system.size), complex)
    code[:, target] = scheme.code[:, source]
    model.set_code(arrays.orthonormalise(code, "the code words, cut to the new cutoff,"))
    if (lost := 1 - np.linalg.norm(code, axis=1).min() ** 2) > _NEGLIGIBLE:
        notes.append(f"dropped {lost:.2g} of a code word's weight, which lay above the cutoff")

    if model.device:
        return notes + _copy_tones(model, scheme)

    def moved(operators: np.ndarray) -> np.ndarray:
        placed = np.zeros((*operators.shape[:-2], system.size, system.size), complex)
        placed[..., target[:, None], target] = operators[..., source[:, None], source]
        return placed

    slices = scheme.slices()
    count = len(model.schedule.basis()) if model.schedule else 1
    chosen = [slices[int((index + 0.5) * len(slices) / count)] for index in range(count)]
    if count % len(slices):
        notes.append(f"resampled the scheme's {len(slices)} slices of time to {count}")
    drives = np.array([hamiltonian - scheme.drift for hamiltonian, _ in chosen])
    above = drives.copy()
    above[:, source[:, None], source] = 0
    _note_dropped(notes, above, "above the cutoff", drives)
    jumps, shared = moved(np.array([j for _, j in chosen])), moved(np.ones(drives.shape[1:])) != 0
    values: list[tuple[Amplitudes | Rates, np.ndarray]] = [
        (model.amplitudes, _amplitudes(system, moved(drives), notes)),
        (model.root_rates, np.array([_rates(system, each, shared, notes) for each in jumps])),
    ]
    if system.engineered:
        values.append((model.engineered, _engineered(system, scheme, jumps, notes)))
    elif jumps.shape[1] > len(scheme.idle_jump_ops):
        notes.append("dropped the scheme's engineered dissipators")
    for module, each_slice in values:
        module.set(each_slice if model.schedule else each_slice[0])
    return list(dict.fromkeys(notes))


def _copy_tones(model: AQECModel, scheme: Scheme) -> list[str]:
    """Each tone keeps its rate, its phase and its detuning from its own transition."""
    old, new, kept = scheme.device, model.device, list[Tone]()
    assert old is not None
    assert new is not None
    for tone in sorted(scheme.tones, key=lambda tone: -tone.rate):
        before = old.drive(tone.drive)
        drive = next((d for d in new.drives if d.name == tone.drive), None)
        if not drive or (sorted(drive.raises), sorted(drive.lowers)) != (
            sorted(before.raises),
            sorted(before.lowers),
        ):
            continue
        lines = new.transitions[tone.drive]
        exists = list(tone.source) in new.levels[:, lines.sources].T.tolist()
        if exists and sum(other.drive == tone.drive for other in kept) < drive.max_tones:
            own = lines.frequencies[addressed(new, tone)]
            shift = own - old.transitions[tone.drive].frequencies[addressed(old, tone)]
            kept.append(retuned(new, tone, tone.frequency + shift))
    dropped = len(scheme.tones) - len(kept)
    notes = [f"dropped {dropped} tones that this device cannot play"] * bool(dropped)
    return notes + model.set_tones(sorted(kept, key=lambda tone: tuple(tone.source)))


def _note_dropped(notes: list[str], dropped: np.ndarray, why: str, drives: np.ndarray) -> None:
    sizes = np.triu(abs(dropped).max(0))
    if count := np.count_nonzero(sizes > _NEGLIGIBLE * (1 + abs(drives).max())):
        notes.append(f"dropped {count} couplings {why} (the largest was {sizes.max():.3g} rad/µs)")


def _note_clipped(notes: list[str], excess: np.ndarray, what: str) -> None:
    if count := np.count_nonzero(excess.max(0) > 1 + _NEGLIGIBLE):
        notes.append(f"clipped {count} {what} to the bound (from up to {excess.max():.3g} × it)")


def _amplitudes(system: System, drives: np.ndarray, notes: list[str]) -> np.ndarray:
    amplitudes = np.array([fit_amplitudes(system, drive) for drive in drives])
    made = np.array([system.hamiltonian(each) - system.drift for each in amplitudes])
    _note_dropped(notes, drives - made, "that no control can make", drives)
    _note_clipped(notes, abs(amplitudes) / system.bounds, "amplitudes")
    return amplitudes


def _rates(system: System, jumps: np.ndarray, shared: np.ndarray, notes: list[str]) -> np.ndarray:
    rates = np.array([dissipator.rate for dissipator in system.dissipators])
    for index, dissipator in enumerate(system.dissipators):
        if not dissipator.trainable:
            continue
        name = dissipator.name or f"dissipators[{index}]"
        rate = _matching_rate(system.decay_ops[index] * shared, jumps)
        if rate is None:
            notes.append(f"the scheme has no rate for {name}; it starts at {rates[index]:.3g}")
            continue
        rates[index] = np.clip(rate, *dissipator.bounds)
        if not np.isclose(rates[index], rate):
            notes.append(f"clipped the rate of {name} from {rate:.3g} to {rates[index]:.3g}")
    return rates


def _matching_rate(op: np.ndarray, jump_ops: np.ndarray) -> float | None:
    """The rate of the last jump operator that is a multiple of `op`."""
    for jump in jump_ops[::-1]:
        root = np.vdot(op, jump) / (np.vdot(op, op) or 1)
        if root and np.allclose(jump, root * op):
            return float(abs(root) ** 2)
    return None


def _engineered(system: System, scheme: Scheme, jumps: np.ndarray, notes: list[str]) -> np.ndarray:
    """A scheme lists its engineered jump operators after those that it has when idle."""
    offered = jumps[:, len(scheme.idle_jump_ops) :].copy()
    channels, rows, columns = system.engineered_elements.T
    # A jump operator that is exactly zero has no gradient.
    elements = np.tile(1e-3 * system.engineered_bounds + 0j, (len(jumps), 1))
    found = channels < offered.shape[1]
    where = slice(None), channels[found], rows[found], columns[found]
    elements[:, found], offered[where] = offered[where], 0
    if count := np.count_nonzero(abs(offered).max(0) > _NEGLIGIBLE):
        notes.append(f"dropped {count} elements of engineered dissipators that are not allowed")
    _note_clipped(notes, abs(elements) / system.engineered_bounds, "engineered elements")
    return elements
