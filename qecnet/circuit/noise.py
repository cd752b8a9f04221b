"""Loss, heating and dephasing of the circuit's modes, as jump operators."""

import numpy as np

from qecnet.circuit.parameters import Circuit
from qecnet.scheme import Scheme
from qecnet.systems.operators import destroy


def lowering_operators(levels: int) -> np.ndarray:
    """a and b on a scheme's space, which has `levels` photon numbers and a two-level qubit."""
    return np.array([np.kron(destroy(levels), np.eye(2)), np.kron(np.eye(levels), destroy(2))])


def mode_jumps(
    circuit: Circuit, losses: tuple[float, ...], lowering: np.ndarray, numbers: np.ndarray
) -> list[np.ndarray]:
    """The decay of each mode, even at a rate of zero; then any heating, and any dephasing.

    The modes are a, b and c, or only a and b. `numbers[mode]` is its level in each state.
    """
    thermal, dephasing = np.array([circuit.thermal_occupation, circuit.dephasing])[:, : len(losses)]
    rates = [*(1 + thermal) * losses, *thermal * losses, *dephasing]
    ops = [*lowering, *lowering.swapaxes(1, 2), *map(np.diag, numbers)]
    return [rate**0.5 * ops[i] for i, rate in enumerate(rates) if rate or i < len(losses)]


def identify(jump: np.ndarray) -> tuple[str, int, float]:
    """The kind of a scheme's jump operator, its mode (0 for a, 1 for b) and its rate."""
    for mode, op in enumerate(lowering_operators(len(jump) // 2)):
        for kind, form in {"loss": op, "heating": op.T, "dephasing": op.T @ op}.items():
            root = np.vdot(form, jump) / np.vdot(form, form)
            if np.linalg.norm(jump - root * form) <= 1e-6 * np.linalg.norm(jump):
                return kind, mode, abs(root) ** 2
    return "other", 0, 0.0


def other_noise(scheme: Scheme) -> list[np.ndarray]:
    """The scheme's jump operators other than loss. The circuit is taken to suffer them too."""
    return [jump for jump in scheme.jump_ops if identify(jump)[0] != "loss"]
