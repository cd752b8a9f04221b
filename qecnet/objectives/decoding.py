"""The fidelity after the best decoder, which is the channel that best restores the logical state.

Let σᵢⱼ be the evolved |ψᵢ⟩⟨ψⱼ| of the d code words, on the m states of the storage modes. The Choi
matrix of the noise is C = Σᵢⱼ σᵢⱼ ⊗ |i⟩⟨j|/d². Finding the decoder is the semidefinite program

    maximise the entanglement fidelity Tr[CX],  over X ≥ 0 with Tr_logical[X] = 1.

It is solved by the power iteration of Reimpell and Werner (Phys. Rev. Lett. 94, 080501, 2005), with
Nesterov's momentum. Write X = VV†, where the columns of V hold the decoder's Kraus operators. Each
step multiplies V by C, and then restores the constraint by a polar decomposition.

The dual problem tells when to stop. Any Y with Y ⊗ 1 ≥ C bounds the fidelity by Tr Y, and the
*gap* is the distance from the present fidelity to such a bound.

In the code, `stored` is σᵢⱼ, `choi` is C, `factor` is V, `product` is CV, and `levels` is m. The
first axis of an array counts the b members of a batch.
"""

import math
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs.tensors import values_of
from qecnet.objectives.interface import needs
from qecnet.protection.evolution import Evolution
from qecnet.solvers.batching import per_sample
from qecnet.solvers.derivatives import first_order
from qecnet.solvers.threads import one_blas_thread

_NAME_IN_ERRORS = 'the objective "decoded"'
_DEFAULT_GAP = 1e-8
_MAX_GAP_WITHOUT_WARNING = 2e-5
_MAX_ITERATIONS = 1500
_ITERATIONS_BETWEEN_CHECKS = 4  # of the gap, which costs an eigendecomposition
_FIRST_CHECK_OF_BATCH = 12  # the slowest member of a batch seldom converges in fewer iterations
_ROUNDING_ERROR = 1e-15  # of the fidelity
_MIN_EIGENVALUE_RATIO = 1e-9  # of a Gram matrix that counts as well conditioned
# If only the fidelity is needed, the first iterations also accept an ill-conditioned Gram matrix.
# Its eigenvalues below this fraction of the largest are mostly rounding, and are raised to it.
_ROUGH_EIGENVALUE_RATIO = 1e-14
_ROUGH_ITERATIONS = 24
_EMPTY_POPULATION = 1e-20  # a level with less changes the fidelity by at most about 1e-10


class Decoder(NamedTuple):
    """The channel that best restores the logical state from the storage modes.

    Attributes:
        kraus: its Kraus operators, shape (k, d, m), from m storage states to d logical ones.
        fidelity: the average fidelity that it gives.
        gap: no decoder gives more than fidelity + gap.
    """

    kraus: np.ndarray
    fidelity: float
    gap: float

    def warnings(self) -> list[str]:
        """A warning if a notably better decoder may exist, and otherwise none."""
        if self.gap > _MAX_GAP_WITHOUT_WARNING:
            return [f"the best decoder may give a fidelity up to {self.gap:.1e} higher"]
        return []


@needs(reads_operators=True)
def decoded_fidelity(evolution: Evolution) -> Tensor:
    """The average fidelity after the best decoder, with all but the storage modes traced out.

    Args:
        evolution: what became of the code.

    Returns:
        The fidelity, as a real scalar tensor.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, objectives
        >>> drive = 0.5 * qutip.sigmax()  # turns a qubit by 1 rad about X in 1 µs
        >>> turned = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [])
        >>> round(objectives.scheme_fidelity(turned, objectives.decoded_fidelity), 6)
        1.0
    """
    return per_sample(_fidelity_after_best_decoder, evolution.stored())


def _fidelity_after_best_decoder(stored: Tensor) -> Tensor:
    """The differentiable fidelity, from the operators σᵢⱼ of shape (d, d, m, m)."""
    values = values_of(stored, _NAME_IN_ERRORS)
    if not np.isfinite(values).all():
        # The iteration would raise an error. This NaN is still attached to the graph.
        return stored.real.sum() * math.nan

    # At a maximum, the decoder's own change does not enter the first derivative (the envelope
    # theorem). So the decoder is found in NumPy and treated as a constant.
    # It may do anything with empty levels. Leaving them out keeps that choice out of the gradient.
    occupied = _occupied_block(values)
    stored = stored[occupied]
    (decoder,) = _find_decoders(values[occupied][None], _DEFAULT_GAP)
    kraus = torch.from_numpy(decoder.kraus).to(stored)
    word_count = len(stored)
    weights = torch.einsum("kia,kjb->ijab", kraus, kraus.conj())
    overlap = (weights * stored).sum().real
    entanglement_fidelity = overlap / word_count**2
    average_fidelity = (word_count * entanglement_fidelity + 1) / (word_count + 1)
    # That shortcut is wrong for second derivatives, so `first_order` makes them raise an error.
    return first_order(average_fidelity, _NAME_IN_ERRORS, stored)


def _occupied_block(stored: np.ndarray) -> tuple[EllipsisType | np.ndarray, ...]:
    """The index that crops operators σᵢⱼ, shape (..., d, d, m, m), to their occupied levels."""
    populations = np.einsum("...iiaa->...a", stored).real.reshape(-1, stored.shape[-1])
    is_occupied = populations.max(axis=0) > _EMPTY_POPULATION
    if is_occupied.all() or not is_occupied.any():
        return (...,)
    levels = np.flatnonzero(is_occupied)
    return (..., levels[:, None], levels)


def best_decoder(evolution: Evolution, tolerance: float = _DEFAULT_GAP) -> Decoder:
    """Find the decoder that gives the highest average fidelity.

    Args:
        evolution: what became of the code.
        tolerance: the iteration ends when the decoder's `gap` is below this, or after 1500 steps.

    Returns:
        The decoder, with its fidelity and a bound on what a better one could gain.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, objectives
        >>> drive = 0.5 * qutip.sigmax()  # turns a qubit by 1 rad about X in 1 µs
        >>> turned = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [])
        >>> (evolution,) = objectives.evolve_scheme(turned, [1.0])
        >>> round(objectives.best_decoder(evolution).fidelity, 6)  # it undoes the rotation
        1.0
    """
    stored = evolution.stored().numpy(force=True)
    (decoder,) = _find_decoders(stored[None], tolerance)
    return decoder


def decoded_fidelities(stored: Tensor, tolerance: float) -> np.ndarray:
    """`decoded_fidelity` for a batch, which is much faster than one at a time.

    Args:
        stored: `Evolution.stored` of each member, shape (b, d, d, m, m).
        tolerance: the largest gap that is accepted.
    """
    values = stored.numpy(force=True)
    decoders = _find_decoders(values[_occupied_block(values)], tolerance, _ROUGH_ITERATIONS)
    return np.array([decoder.fidelity for decoder in decoders])


@one_blas_thread()
def _find_decoders(
    stored: np.ndarray, tolerance: float, rough_iterations: int = 0
) -> list[Decoder]:
    """The best decoder for each member of a batch of operators σᵢⱼ, shape (b, d, d, m, m).

    A decoder that is found within the `rough_iterations` may discard states that are nearly empty.
    Its fidelity and its gap hold all the same.
    """
    batch, word_count, _, levels, _ = stored.shape
    # A row of C, and likewise a column, is a pair (storage state, logical state).
    choi = stored.transpose(0, 3, 1, 4, 2).reshape(batch, word_count * levels, -1) / word_count**2
    choi = _hermitian_part(choi)

    factor, gaps = _power_iteration(
        _shifted_to_positive(choi), word_count, tolerance, rough_iterations
    )

    # The fidelity is Σ v†Cv over the columns v of V, and also Σ ⟨i|K σᵢⱼ K†|j⟩/d² over the Kraus
    # operators K. So each K is the conjugate of one column, arranged as (logical, storage).
    kraus = factor.conj().reshape(batch, levels, word_count, -1).transpose(0, 3, 2, 1).copy()
    # An entanglement fidelity Fₑ is the average fidelity (dFₑ + 1)/(d + 1).
    entanglement_fidelities = _inner_products(factor, choi @ factor)
    fidelities = (word_count * entanglement_fidelities + 1) / (word_count + 1)
    fidelity_gaps = gaps * word_count / (word_count + 1)
    return [
        Decoder(kraus[member], float(fidelities[member]), float(fidelity_gaps[member]))
        for member in range(batch)
    ]


def _shifted_to_positive(choi: np.ndarray) -> np.ndarray:
    """Add just enough of the identity to each matrix to make it positive semidefinite.

    A solver's error can leave C slightly negative. The shift adds the same amount to the fidelity
    of every decoder, so it does not change which is best.
    """
    lowest_eigenvalues = np.linalg.eigvalsh(choi)[:, 0]
    shifts = np.maximum(0.0, -lowest_eigenvalues)
    return choi + shifts[:, None, None] * np.eye(choi.shape[-1], dtype=complex)


def _power_iteration(
    choi: np.ndarray, word_count: int, tolerance: float, rough_iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise Tr[V†CV] for a batch of positive Choi matrices C, shape (b, md, md).

    Returns:
        The factors V, shape (b, md, md), and the gaps of the entanglement fidelity, shape (b,).
    """
    batch = len(choi)
    levels = choi.shape[1] // word_count
    first_check = 1 if batch == 1 else _FIRST_CHECK_OF_BATCH

    product = choi / math.sqrt(word_count)  # CV, for the starting point V = 1/√d
    previous_product = product
    previous_fidelity = np.full(batch, -math.inf)
    steps_since_restart = np.zeros(batch)

    for iteration in range(1, _MAX_ITERATIONS + 1):
        momentum = steps_since_restart / (steps_since_restart + 3)  # Nesterov's schedule
        extrapolated = product + momentum[:, None, None] * (product - previous_product)
        # The constraint says that V has orthonormal rows, once it is reshaped to m rows.
        rows = extrapolated.reshape(batch, levels, -1)
        factor = _nearest_isometries(rows, iteration <= rough_iterations).reshape(choi.shape)
        previous_product = product
        product = choi @ factor

        # The momentum restarts from zero wherever it has made the fidelity fall.
        fidelity = _inner_products(factor, product)
        has_improved = fidelity >= previous_fidelity - _ROUNDING_ERROR
        steps_since_restart = np.where(has_improved, steps_since_restart + 1, 0.0)
        previous_fidelity = fidelity

        if iteration >= first_check and iteration % _ITERATIONS_BETWEEN_CHECKS == 0:
            gaps = _duality_gaps(choi, factor, product, word_count)
            if gaps.max() < tolerance:
                break
    return factor, gaps


def _nearest_isometries(matrices: np.ndarray, may_be_rough: bool) -> np.ndarray:
    """For each wide matrix A of a batch, the nearest one with orthonormal rows, (AA†)^(−1/2) A.

    In a rough one, the rows that belong to tiny singular values are shorter.
    """
    # The Gram matrices AA† take a third of the time of an SVD, but square the condition number.
    if may_be_rough or len(matrices) > 1:
        eigenvalues, vectors = np.linalg.eigh(matrices @ matrices.conj().mT)
        largest = eigenvalues[:, -1:]
        min_ratio = -math.inf if may_be_rough else _MIN_EIGENVALUE_RATIO
        if largest.min() > 0 and (eigenvalues / largest).min() > min_ratio:
            raised = np.maximum(eigenvalues, _ROUGH_EIGENVALUE_RATIO * largest)
            inverse_root = (vectors / np.sqrt(raised[:, None])) @ vectors.conj().mT
            return inverse_root @ matrices
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _duality_gaps(
    choi: np.ndarray, factor: np.ndarray, product: np.ndarray, word_count: int
) -> np.ndarray:
    """Bound how much more entanglement fidelity any decoder could give, shape (b,).

    The arguments are C, V and CV. The matrix Y = Tr_logical[CVV†] has the present fidelity as its
    trace, but Y ⊗ 1 ≥ C holds only at the optimum. The gap is the trace that must be added to Y to
    make that hold.
    """
    batch = len(choi)
    levels = choi.shape[1] // word_count
    dual = product.reshape(batch, levels, -1) @ factor.reshape(batch, levels, -1).conj().mT
    # Y ⊗ 1, with the axes (member, storage, logical, storage, logical).
    dual_times_identity = _hermitian_part(dual)[:, :, None, :, None] * np.eye(word_count)[:, None]
    violations = np.maximum(np.linalg.eigvalsh(choi - dual_times_identity.reshape(choi.shape)), 0)

    # Either addition is enough: the largest violation times the identity, or d times the partial
    # trace of the positive part of C − Y ⊗ 1.
    by_identity = levels * violations[:, -1]
    by_partial_trace = word_count * violations.sum(axis=1)
    return np.minimum(by_identity, by_partial_trace)


def _hermitian_part(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.conj().mT) / 2


def _inner_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Re Tr[A†B] for each pair of matrices in two batches."""
    batch = len(first)
    return np.vecdot(first.reshape(batch, -1), second.reshape(batch, -1)).real
