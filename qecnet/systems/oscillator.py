"""The paper's system: a lossy oscillator with a lossier ancilla, and optional imperfections."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
import scipy.sparse

from qecnet.errors import InputError, LimitError
from qecnet.inputs import arrays, limits
from qecnet.systems.operators import basis_label, destroy, embed, mode_levels
from qecnet.systems.recipes import BUILDERS, Recipe
from qecnet.systems.system import Control, Dissipator, EngineeredDissipator, System
from qecnet.units import MHZ

COUPLING_KINDS = ("sideband", "carrier", "oscillator", "detuning", "displacement")

Pair = tuple[tuple[int, ...], ...]  # two states, each as photons and ancilla level


def oscillator_with_ancilla(
    cutoff: int = 20,
    distance: int | Literal["all"] = 2,
    *,
    loss: float = 0.1 * MHZ,
    ancilla_loss: float = 20 * MHZ,
    max_drive: float = 10 * MHZ,
    ancilla_loss_bounds: tuple[float, float] | None = None,
    couplings: Iterable[str | int] | None = None,
    ancilla_levels: int = 2,
    kerr: float = 0.0,
    dispersive_shift: float = 0.0,
    anharmonicity: float = 0.0,
    thermal_occupation: float = 0.0,
    ancilla_thermal_occupation: float = 0.0,
    dephasing: float = 0.0,
    ancilla_dephasing: float = 0.0,
    two_photon_loss: float = 0.0,
    engineered_dissipators: int = 0,
    max_engineered_rate: float = 20 * MHZ,
) -> System:
    """An oscillator a with loss κ𝒟[a], and an ancilla b with loss κ_q𝒟[b]. Rates are in rad/µs.

    Args:
        cutoff: the number of Fock levels.
        distance: the most photons that one drive may add or remove. "all" with no `couplings`
            allows a drive between any two basis states, and a detuning of each.
        loss: κ.
        ancilla_loss: κ_q.
        max_drive: the bound on the modulus of each amplitude.
        ancilla_loss_bounds: if given, κ_q is trained within them.
        couplings: the kinds of drive. "sideband" (the default) is |m, g⟩⟨n, e| with
            0 < |m − n| ≤ distance; a number k is those with n − m = k; "carrier" is k = 0;
            "oscillator" is |m, s⟩⟨n, s| within the distance; "detuning" is |m, s⟩⟨m, s|; and
            "displacement" is a itself.
        ancilla_levels: 1 for no ancilla, and then the default kind of drive is "oscillator".
        kerr: K, of (K/2) a†²a².
        dispersive_shift: χ, of χ a†a b†b.
        anharmonicity: η, of (η/2) b†²b².
        thermal_occupation: n̄ of the bath, which gives κ(1 + n̄)𝒟[a] + κn̄𝒟[a†].
        ancilla_thermal_occupation: the same for b.
        dephasing: γ, of γ𝒟[a†a].
        ancilla_dephasing: the same for b.
        two_photon_loss: κ₂, of κ₂𝒟[a²].
        engineered_dissipators: the number of trainable jump operators on the oscillator, each
            with the elements |m⟩⟨n| within the distance.
        max_engineered_rate: the bound on the squared modulus of each of those elements.

    Returns:
        A system with the dims (cutoff, ancilla_levels); without an ancilla, (cutoff,).

    Example:
        >>> from qecnet import oscillator_with_ancilla
        >>> system = oscillator_with_ancilla(cutoff=3, distance=1)
        >>> [control.name for control in system.controls]
        ['|0,g><1,e|', '|1,g><0,e|', '|1,g><2,e|', '|2,g><1,e|']
    """
    couplings = None if couplings is None else list(couplings)
    recipe = Recipe("oscillator_with_ancilla", dict(locals()))
    sizes = arrays.to_count(cutoff, "cutoff", 2), arrays.to_count(ancilla_levels, "ancilla_levels")
    limits.check_dimension(
        math.prod(sizes), f"cutoff = {cutoff}, with {ancilla_levels} ancilla_levels,"
    )
    dims = arrays.to_dims(sizes if ancilla_levels > 1 else sizes[:1])
    a, b = (embed(destroy(levels), mode, sizes) for mode, levels in enumerate(sizes))
    n, s = mode_levels(sizes)
    drift = kerr / 2 * n * (n - 1) + dispersive_shift * n * s + anharmonicity / 2 * s * (s - 1)

    reach = cutoff if distance == "all" else arrays.to_count(distance, 'distance (or "all")')
    default = "sideband" if ancilla_levels > 1 else "oscillator"
    kinds = [default] if couplings is None else couplings
    pairs: Iterable[Pair] = (pair for kind in kinds for pair in _pairs(kind, sizes, reach))
    if distance == "all" and couplings is None:
        pairs = itertools.combinations_with_replacement(itertools.product(*map(range, sizes)), 2)
    listed = list(itertools.islice(pairs, limits.MAX_CONTROLS + 1))
    if len(listed) > limits.MAX_CONTROLS:
        raise LimitError(
            f"this cutoff and distance give too many controls; the limit is {limits.MAX_CONTROLS}"
        )
    controls = [_transition(dims, pair, max_drive) for pair in dict.fromkeys(listed)]
    controls += [Control(a, max_drive, "a")] * ("displacement" in kinds)

    dissipators = bath("", a, loss, None, thermal_occupation, dephasing)
    if ancilla_levels > 1:
        noise = ancilla_loss, ancilla_loss_bounds, ancilla_thermal_occupation, ancilla_dephasing
        dissipators += bath("ancilla_", b, *noise)
    if two_photon_loss:
        dissipators.append(Dissipator(a @ a, two_photon_loss, name="two_photon_loss"))
    dissipators.sort(key=lambda dissipator: dissipator.name not in ("loss", "ancilla_loss"))

    count = arrays.to_count(engineered_dissipators, "engineered_dissipators", least=0)
    limits.check_array_size(count * len(n) ** 2, "the engineered dissipators")
    allowed = (abs(n[:, None] - n) <= reach) & (s[:, None] == s)
    engineered = [EngineeredDissipator(allowed, max_engineered_rate) for _ in range(count)]
    return System(
        dims,
        np.diag(drift),
        controls,
        dissipators,
        engineered=engineered,
        oscillators=(0, 1)[: 1 + (ancilla_levels > 2)],
        rebuild=recipe,
    )


BUILDERS["oscillator_with_ancilla"] = oscillator_with_ancilla, {0: "cutoff", 1: "ancilla_levels"}


def bath(
    prefix: str, op: Any, rate: float, bounds: tuple | None, n_th: float, dephasing: float
) -> list[Dissipator]:
    """One mode's loss, heating and dephasing."""
    arrays.to_number(rate, f"{prefix}loss", allow_zero=True)
    arrays.to_number(n_th, f"{prefix}thermal_occupation", allow_zero=True)
    if bounds and n_th:
        raise InputError("a trainable ancilla_loss cannot have a thermal occupation")
    channels = [Dissipator(op, rate * (1 + n_th), bounds, f"{prefix}loss")]
    others = {"heating": (op.T, rate * n_th), "dephasing": (op.T @ op, dephasing)}
    return channels + [Dissipator(*c, name=prefix + name) for name, c in others.items() if c[1]]


def _pairs(kind: str | int, sizes: tuple[int, int], reach: int) -> Iterator[Pair]:
    cutoff, levels = sizes
    reach = min(reach, cutoff - 1)
    shifts: dict[Any, Any] = {
        "sideband": [k for k in range(-reach, reach + 1) if k],
        "carrier": [0],
        "oscillator": range(1, reach + 1),
        "detuning": [0],
        "displacement": [],
    }
    if kind not in shifts and (not isinstance(kind, int) or isinstance(kind, bool)):
        raise InputError(
            f"couplings are whole numbers or {', '.join(COUPLING_KINDS)}; not {kind!r}"
        )
    step = int(kind not in ("oscillator", "detuning", "displacement"))
    if step and levels == 1:
        raise InputError(f"the coupling {kind!r} needs an ancilla")
    for m, shift in itertools.product(range(cutoff), shifts.get(kind, [kind])):
        if 0 <= m + shift < cutoff:
            yield from (((m, s), (m + shift, s + step)) for s in range(1 if step else levels))


def _transition(dims: tuple[int, ...], pair: Pair, bound: float) -> Control:
    row, column = (photons * math.prod(dims[1:]) + level for photons, level in pair)
    op = scipy.sparse.coo_array(([1.0], ([row], [column])), shape=(math.prod(dims),) * 2)
    return Control(op, bound, name=f"|{basis_label(dims, row)}><{basis_label(dims, column)}|")
