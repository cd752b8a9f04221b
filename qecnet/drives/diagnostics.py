"""Warnings that a result of ideal drives, though correctly computed, may be misleading."""

import numpy as np

from qecnet.analysis import fidelity_curve
from qecnet.objectives import best_unprotected
from qecnet.scheme import Scheme
from qecnet.systems.operators import stored_quanta
from qecnet.units import MHZ

_FAR_FASTER = 10
_SHORT = 0.03  # of the plain lifetime, so that neither error has saturated
# Of a time. They have no common period, so no oscillation is back at its start at all of them.
_FRACTIONS = np.sqrt([2, 13, 53, 101]) / np.sqrt(101)


def system_warnings(scheme: Scheme) -> list[str]:
    return baseline_warnings(scheme) + shift_warnings(scheme)


def rotation_warnings(scheme: Scheme) -> list[str]:
    within = scheme.duration * _FRACTIONS[:-1]
    dip = (fidelity_curve(scheme, within, "unitary") - fidelity_curve(scheme, within)).max()
    text = (
        "the logical state rotates about an axis other than Z, so between multiples of the "
        f"duration the fidelity is lower, by {dip:.2f} or more"
    )
    return [text] if dip > 0.01 and scheme.target is None else []


def baseline_warnings(scheme: Scheme) -> list[str]:
    """Break-even is too easily beaten if more than plain noise destroys the reference."""
    if len(scheme.code) < 2:
        return []
    bare = best_unprotected(scheme)
    times, found = scheme.duration * _FRACTIONS, []
    turned = fidelity_curve(bare, times, "unitary")
    noticeable = 0.1 * (1 - turned[-1]) + 1e-6
    if (turned - fidelity_curve(bare, times, "modified")).max() > noticeable:
        found.append(
            "the drift rotates the unprotected states: with that undone, break-even is "
            f"{turned[-1]:.5f}. "
            'Give the System a `reference` of eigenstates, or use the objective "unitary"'
        )
    if _drift_leads_out(bare):
        still = bare.replace(hamiltonian=0 * bare.drift)
        free = fidelity_curve(still, times, "unitary")
        if (free - turned).max() > 0.1 * (1 - free[-1]) + 1e-6:
            bare = still
            found.append(
                "the drift couples the unprotected states to others, so break-even and the gain "
                f"may flatter the scheme: without the drift, break-even is {free[-1]:.5f}. A "
                "coupling that can be switched off is a Control; if it cannot, give the System a "
                "`reference` of eigenstates"
            )
    return found + _fast_decay_warnings(bare, _plain_noise(scheme))


def _drift_leads_out(bare: Scheme) -> bool:
    moved = bare.drift @ bare.code.T
    outside = moved - bare.code.T @ (bare.code.conj() @ moved)
    return bool(abs(outside).max() > 1e-12 * abs(bare.drift).max())


def _fast_decay_warnings(bare: Scheme, noise: np.ndarray) -> list[str]:
    plain = bare.replace(hamiltonian=0 * bare.drift, jump_ops=noise, idle_jump_ops=None)
    if not (rate := np.linalg.norm(plain.jump_ops @ plain.code.T) ** 2):
        return []
    times = min(bare.duration, _SHORT / rate) * _FRACTIONS
    whole, least = ((1 - fidelity_curve(each, times, "unitary")).max() for each in (bare, plain))
    text = (
        f"the unprotected states decay {whole / max(least, 1e-8):.0f} times as fast as plain loss "
        "explains, so break-even and the gain may flatter the scheme. If a dissipator is part of "
        "the protection, mark it as Dissipator(..., engineered=True), or leave it out of the "
        "Scheme's idle_jump_ops; a coupling that can be switched off is a Control"
    )
    return [text] if whole > _FAR_FASTER * least + 1e-7 else []


def _plain_noise(scheme: Scheme) -> np.ndarray:
    """The idle jumps that take one quantum from the storage; or, with none, the unital ones."""
    quanta, jumps = stored_quanta(scheme.dims, scheme.storage), scheme.idle_jump_ops
    steps = quanta[:, None] - quanta
    loses = np.array([jump.any() and (steps[jump != 0] == -1).all() for jump in jumps], bool)
    unital = np.array([np.allclose(j @ j.conj().T, j.conj().T @ j) for j in jumps], bool)
    return jumps[loses if loses.any() else unital]


def shift_warnings(scheme: Scheme) -> list[str]:
    """Drives on single levels are constant in the frame of the modes, which a shift χ detunes."""
    if len(scheme.dims) != 2 or min(scheme.dims) < 2:
        return []
    energies = scheme.drift.diagonal().real.reshape(scheme.dims)
    chi = abs(energies[1, 1] - energies[1, 0] - energies[0, 1] + energies[0, 0])
    drives = abs(scheme.hamiltonian - scheme.drift).reshape(-1, *scheme.dims * 2).max(0)[:, 0, :, 1]
    if chi <= 1e-9 * abs(energies).max() or not _is_selective(drives):
        return []
    cannot = "cannot resolve such drives, and " * bool(chi < 4 * drives.max())
    return [
        f"the drives act on single levels at up to {drives.max() / MHZ:.3g} MHz. A dispersive "
        f"shift of {chi / MHZ:.3g} MHz {cannot}detunes them, as they have no frequencies of their "
        "own. For tones on real hardware, describe the device by its [modes]"
    ]


def _is_selective(drives: np.ndarray) -> bool:
    """Whether some sideband is not simply a power of a or of a†."""
    for offset in range(1 - len(drives), len(drives)):
        values = drives.diagonal(offset)
        natural = np.prod(np.arange(len(values))[:, None] + np.arange(1.0, abs(offset) + 1), 1)
        if np.ptp(values / natural**0.5) > 1e-6 * (values / natural**0.5).max():
            return True
    return False
