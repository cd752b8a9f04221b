"""Two more families of hardware: a cat with its buffer, and two qutrits. Rates are in rad/µs."""

from typing import Any

import numpy as np

from qecnet.inputs import arrays, limits
from qecnet.systems.operators import destroy, embed, mode_levels
from qecnet.systems.oscillator import bath
from qecnet.systems.recipes import BUILDERS, Recipe
from qecnet.systems.system import Control, Dissipator, System
from qecnet.units import MHZ


def cat_with_buffer(
    cutoff: int = 24,
    *,
    ancilla_levels: int = 3,
    loss: float = 0.0093 * MHZ,
    ancilla_loss: float = 2.6 * MHZ,
    max_drive: float = 0.763 * MHZ,
    max_photons: float = 4.0,
    kerr: float = 0.0,
    dispersive_shift: float = 0.0,
    thermal_occupation: float = 0.0,
    ancilla_thermal_occupation: float = 0.0,
    dephasing: float = 0.0,
    ancilla_dephasing: float = 0.0,
) -> System:
    """A memory a that trades pairs of photons with a lossy buffer b, which is also driven.

    With the amplitudes g₂ of a²b† and −g₂α² of b†, the states |±α⟩ are dark. The defaults are
    those of Réglade et al., arXiv:2307.06617, taken at second hand.

    Args:
        cutoff, ancilla_levels: the levels of a and of b.
        loss, ancilla_loss: their decay rates, in 1/µs.
        max_drive: the bound on g₂, in rad/µs.
        max_photons: the largest |α|² that the drive on b can hold at that g₂.
        kerr, dispersive_shift: K of (K/2) a†²a², and χ of χ a†a b†b.
        thermal_occupation, ancilla_thermal_occupation: n̄ of each mode's bath.
        dephasing, ancilla_dephasing: γ of γ𝒟[a†a], and the same for b.

    Returns:
        A system with the dims (cutoff, ancilla_levels).

    Example:
        >>> from qecnet import cat_with_buffer
        >>> system = cat_with_buffer(cutoff=12, max_drive=1.0, max_photons=4.0)
        >>> [(control.name, control.bound) for control in system.controls]
        [('exchange', 1.0), ('pump', 4.0)]
    """
    # Zeros are left out, so that releases without those keywords can rebuild the plain cat.
    recipe = Recipe("cat_with_buffer", {k: v for k, v in locals().items() if v or "loss" in k})
    memory_levels = arrays.to_count(cutoff, "cutoff", 3)
    dims = memory_levels, arrays.to_count(ancilla_levels, "ancilla_levels", 2)
    limits.check_dimension(dims[0] * dims[1], f"cutoff = {cutoff}, with its buffer,")
    a, b = (embed(destroy(levels), mode, dims) for mode, levels in enumerate(dims))
    pump = arrays.to_number(max_photons, "max_photons") * max_drive
    controls = [Control(b.T @ a @ a, max_drive, "exchange"), Control(b.T, pump, "pump")]
    own = bath("", a, loss, None, thermal_occupation, dephasing)
    buffer = bath("buffer_", b, ancilla_loss, None, ancilla_thermal_occupation, ancilla_dephasing)
    channels, (n, s) = [own[0], buffer[0], *own[1:], *buffer[1:]], mode_levels(dims)
    drift = np.diag(kerr / 2 * n * (n - 1) + dispersive_shift * n * s)
    return System(dims, drift, controls, channels, oscillators=(0, 1), rebuild=recipe)


def two_qutrits(
    *,
    ancilla_levels: int = 2,
    loss: float = 0.05,
    ancilla_loss: float = 0.5 * MHZ,
    max_drive: float = 5 * MHZ,
    max_ancilla_drive: float = 1 * MHZ,
) -> System:
    """Two qutrits that hold the code, each with a lossy resonator r.

    The processes are after those of Li et al., arXiv:2302.06707. The default values are our own.
    Rates are in rad/µs.

    Args:
        ancilla_levels: of each resonator.
        loss, ancilla_loss: the decay rates of a qutrit's quanta, and of a resonator's.
        max_drive: the bound on the drives from |0,2⟩, |2,0⟩, |0,0⟩ and |2,2⟩ to |1,1⟩, and on the
            detuning of each state of the qutrits, and of each resonator.
        max_ancilla_drive: the bound on each qutrit's |2⟩⟨1| r†.

    Returns:
        A system whose modes are the two qutrits, and then their resonators.

    Example:
        >>> from qecnet import two_qutrits
        >>> system = two_qutrits()
        >>> system.dims, system.storage
        ((3, 3, 2, 2), (0, 1))
    """
    recipe = Recipe("two_qutrits", dict(locals()))
    dims = (3, 3, *[arrays.to_count(ancilla_levels, "ancilla_levels", 2)] * 2)
    limits.check_dimension(9 * ancilla_levels**2, f"ancilla_levels = {ancilla_levels}")
    lowering = [embed(destroy(levels), mode, dims) for mode, levels in enumerate(dims)]

    def flip(qutrit: int, ket: int, bra: int) -> Any:
        return embed(np.outer(np.eye(3)[ket], np.eye(3)[bra]), qutrit, dims)

    pairs = [((1, 1), bra) for bra in ((0, 2), (2, 0), (0, 0), (2, 2))]
    pairs += [((i, j), (i, j)) for i in range(3) for j in range(3)]
    controls = [
        Control(flip(0, i, k) @ flip(1, j, m), max_drive, f"|{i},{j}><{k},{m}|")
        for (i, j), (k, m) in pairs
    ]
    controls += [Control(r.T @ r, max_drive, f"detuning{i}") for i, r in enumerate(lowering[2:])]
    controls += [
        Control(flip(i, 2, 1) @ r.T, max_ancilla_drive, f"refill{i}")
        for i, r in enumerate(lowering[2:])
    ]
    rates = loss, loss, ancilla_loss, ancilla_loss
    dissipators = [Dissipator(op, rate) for op, rate in zip(lowering, rates, strict=True)]
    return System(dims, None, controls, dissipators, storage=(0, 1), oscillators=(), rebuild=recipe)


BUILDERS["cat_with_buffer"] = cat_with_buffer, {0: "cutoff", 1: "ancilla_levels"}
BUILDERS["two_qutrits"] = two_qutrits, {2: "ancilla_levels"}
