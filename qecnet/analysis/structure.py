"""What a scheme is made of: how correctable its code is, and which couplings do the work."""

from typing import Any, NamedTuple

import numpy as np

from qecnet.analysis.fidelity import occupations
from qecnet.analysis.phase_space import mode_first, photon_distributions
from qecnet.analysis.similarity import nearest_named_code
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.systems.operators import is_oscillator, stored_quanta


class Coupling(NamedTuple):
    """The drive term amplitude · |row⟩⟨column| (+ h.c.), between basis states."""

    row: int
    column: int
    amplitude: complex  # in rad/µs


def knill_laflamme(scheme: Scheme) -> dict[int, float]:
    """How far the code is from the Knill–Laflamme conditions, for each error {1, L}.

    L is scaled so that ⟨L†L⟩ = 1 on the code. The violation is the root mean square of the
    traceless parts of L and L†L within the code: 0 if the conditions hold, and √2 for (|0⟩, |1⟩)
    under loss.

    Args:
        scheme: the scheme.

    Returns:
        The violation for the index of each idle jump operator that acts on the code.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> round(analysis.knill_laflamme(qubit)[0], 4)
        1.4142
    """
    code, violations = scheme.code, {}
    for index, jump in enumerate(scheme.idle_jump_ops):
        damaged = jump @ code.T
        rate = np.linalg.norm(damaged) ** 2 / len(code)
        if rate > 1e-4 * np.linalg.norm(jump, 2) ** 2:
            linear, quadratic = code.conj() @ damaged / rate**0.5, damaged.conj().T @ damaged / rate
            blocks = np.array([linear, quadratic])
            blocks -= np.einsum("bii,jk->bjk", blocks, np.eye(len(code))) / len(code)
            violations[index] = float(np.linalg.norm(blocks) / len(code) ** 0.5)
    return violations


def _check_explicit(scheme: Scheme) -> None:
    if not scheme.protection.is_explicit:
        raise InputError("only ideal drives are elements of one H: a device has scheme.tones")


def _peak(matrices: np.ndarray) -> np.ndarray:
    """Each element at the slice of time in which it is largest."""
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return np.take_along_axis(stack, abs(stack).argmax(0)[None], 0)[0]


def hamiltonian_distance(scheme: Scheme, couplings: list[Coupling] | None = None) -> int:
    """The largest change in the number of stored quanta that one element of H makes.

    Args:
        scheme: one of ideal drives.
        couplings: the elements to consider, as from `couplings_in_use`; by default all of H.

    Returns:
        That number of quanta.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> drive = 0.5 * qutip.sigmax()  # turns a qubit by 1 rad about X in 1 µs
        >>> turned = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [])
        >>> analysis.hamiltonian_distance(turned)
        1
    """
    _check_explicit(scheme)
    if couplings is None:
        sizes = abs(_peak(scheme.hamiltonian))
        rows, columns = np.nonzero(sizes > 1e-9 * sizes.max())
    else:
        rows, columns = np.array([c[:2] for c in couplings], int).reshape(-1, 2).T
    photons = stored_quanta(scheme.dims, scheme.storage)
    return int(abs(photons[rows] - photons[columns]).max(initial=0))


def couplings_in_use(
    scheme: Scheme, weakest: float = 0.02, emptiest: float = 1e-4
) -> list[Coupling]:
    """The drives that matter, strongest first.

    Training leaves arbitrary values on levels that are never reached, and these are left out.

    Args:
        scheme: one of ideal drives.
        weakest: a drive must exceed this fraction of the strongest one in use.
        emptiest: one of its two states must at some time hold more than this population.

    Returns:
        The `row`, `column` and `amplitude` (in rad/µs) of each term amplitude·|row⟩⟨column| + h.c.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> drive = 0.5 * qutip.sigmax()  # turns a qubit by 1 rad about X in 1 µs
        >>> turned = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [])
        >>> analysis.couplings_in_use(turned)
        [Coupling(row=0, column=1, amplitude=(0.5+0j))]
    """
    _check_explicit(scheme)
    reached = occupations(scheme).max(0) > emptiest
    drive = np.triu(_peak(scheme.hamiltonian - scheme.drift)) * (reached[:, None] | reached)
    pairs = np.argwhere(abs(drive) > weakest * abs(drive).max())
    found = [Coupling(int(i), int(j), complex(drive[i, j])) for i, j in pairs]
    return sorted(found, key=lambda coupling: -round(abs(coupling.amplitude), 6))


def code_facts(scheme: Scheme) -> dict[str, Any]:
    """The keys of `evaluate` that describe the code alone."""
    photons = photon_distributions(scheme.code, scheme.dims, scheme.storage)
    levels = np.arange(photons.shape[1])
    means, mode, nearest = photons @ levels, scheme.storage[0], None
    is_qubit_in_one_mode = len(scheme.code) == 2 and len(scheme.storage) == 1
    if is_qubit_in_one_mode and is_oscillator(scheme.dims, scheme.idle_jump_ops, mode):
        name, overlap = nearest_named_code(*mode_first(scheme.code, scheme.dims, mode))
        nearest = {"name": name, "overlap": overlap}
    names = scheme.unprotected().channel_names()
    return {
        "knill_laflamme": [
            {"jump_op": index, "channel": names[index], "violation": violation}
            for index, violation in knill_laflamme(scheme).items()
        ],
        "photon_number": float(means.mean()),
        "photon_means": means.tolist(),
        "photon_variances": np.maximum(photons @ levels**2 - means**2, 0).tolist(),
        "photon_distributions": photons.tolist(),
        "nearest_code": nearest,
    }
