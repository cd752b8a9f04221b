"""A constant Liouvillian 𝓛 as a real linear operator, and its resolvent (σ − 𝓛)⁻¹.

    𝓛ρ = Gρ + ρG† + Σ LρL†,    with the no-jump generator G = −iH − ½ Σ L†L.

A Hermitian ρ is held as the real vector of the elements of Re ρ + Im ρ. The first term is symmetric
and the second antisymmetric, so nothing is lost, and inner products are kept. A "sector" is a set
of elements that 𝓛 couples only to each other. Sectors that a problem never reaches are left out.

The resolvent of a small or sparse 𝓛 is applied by LU factorisation. Otherwise it is applied by
GMRES. The preconditioner is then the resolvent without the jumps LρL†, which is diagonal in the
eigenvectors of G (Beugnot et al., arXiv:2608.30860).

The Krylov solver and the searches for slow modes are built on this class. In the shapes below, n is
the dimension of the Hilbert space, and N ≤ n² is the number of elements that are kept.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from numpy.typing import DTypeLike

from qecnet.solvers.matrices import hermitian_matrices, real_vectors
from qecnet.solvers.sparse.blocks import BlockFactors, BlockOrder
from qecnet.solvers.sparse.factors import Factors

# `solve(vectors, adjoint)` applies a resolvent, or its adjoint, to columns of shape (N, b).
Solve = Callable[[np.ndarray, bool], np.ndarray]

# With more entries than this, 𝓛 is not stored, and is applied by products of n × n matrices.
_MAX_SPARSE_ENTRIES = 3_000_000
# With a higher estimated cost than this, GMRES is used in place of a factorisation.
_MAX_FACTORISATION_COST = 3e9
# Up to this many unknowns, LAPACK's dense factorisation is quicker than SuperLU's sparse one.
_MAX_DENSE_UNKNOWNS = 700

_MAX_GMRES_BYTES = 2**28
_MIN_GMRES_RESTART = 20
_MAX_GMRES_RESTART = 150
_MAX_GMRES_CYCLES = 2
_MAX_GMRES_TOLERANCE = 1e-3
# The preconditioner's diagonal is perturbed by up to this fraction of ‖𝓛‖.
_PERTURBATION = 1e-7


def as_real(matrices: np.ndarray) -> np.ndarray:
    """Write Hermitian matrices (b, n, n) as real columns (n², b)."""
    return np.ascontiguousarray(real_vectors(matrices).T)


def as_matrices(columns: np.ndarray) -> np.ndarray:
    """The inverse of `as_real`. Complex columns give matrices that are not Hermitian."""
    return hermitian_matrices(columns.T)


def _as_complex_columns(matrices: np.ndarray) -> np.ndarray:
    """The inverse of `as_matrices`, for matrices (b, n, n) that need not be Hermitian."""
    # For a Hermitian M this is Re M + Im M. Written with Mᵀ in place of M*, it is linear in M.
    combined = (1 - 1j) / 2 * matrices + (1 + 1j) / 2 * matrices.swapaxes(1, 2)
    return combined.reshape(len(matrices), -1).T


class _NoJumpModes(NamedTuple):
    """The map ρ → Gρ + ρG† in the eigenbasis of G, where it scales each element of ρ.

    Attributes:
        eigenvalues: the factor gᵢ + gⱼ* on the element (i, j), shape (n, n).
        from_eigenbasis: the eigenvectors of G as columns, shape (n, n).
        to_eigenbasis: the inverse of that matrix.
    """

    eigenvalues: np.ndarray
    from_eigenbasis: np.ndarray
    to_eigenbasis: np.ndarray

    def adjoint(self) -> "_NoJumpModes":
        """The same for the adjoint map."""
        return _NoJumpModes(
            eigenvalues=self.eigenvalues.conj(),
            from_eigenbasis=self.to_eigenbasis.conj().T,
            to_eigenbasis=self.from_eigenbasis.conj().T,
        )

    def solve(self, shift: complex, matrices: np.ndarray) -> np.ndarray:
        """Solve shift·X − GX − XG† = M, for each of the `matrices` M, shape (b, n, n)."""
        transformed = self.to_eigenbasis @ matrices @ self.to_eigenbasis.conj().T
        solution = transformed / (shift - self.eigenvalues)
        return self.from_eigenbasis @ solution @ self.from_eigenbasis.conj().T


class Liouvillian:
    """The Liouvillian 𝓛, restricted to the sectors that some given vectors touch.

    Args:
        hamiltonian: H, shape (n, n).
        jump_ops: the operators L, shape (k, n, n).
        seeds: columns of shape (n², b). A sector is kept if any of them is not zero in it.

    Attributes:
        size: n.
        hamiltonian: H less its mean energy, which has no effect on 𝓛.
        generator: G, shape (n, n).
        norm: an upper estimate of ‖𝓛‖, in 1/µs.
        elements: the indices, among all n², of the N elements that are kept. The methods take and
            return vectors of these elements alone.
        matrix: 𝓛 as a sparse real matrix (N, N). It is None if it would be too large, and all
            elements are then kept.
    """

    def __init__(self, hamiltonian: np.ndarray, jump_ops: np.ndarray, seeds: np.ndarray) -> None:
        self.size = len(hamiltonian)
        mean_energy = np.trace(hamiltonian).real / self.size
        self.hamiltonian = hamiltonian - mean_energy * np.eye(self.size)
        self.jump_ops = jump_ops
        self.generator = self._no_jump_generator(complex)

        jump_norm = sum(_max_row_sum(jump) ** 2 for jump in jump_ops)
        self.norm = float(2 * _max_row_sum(self.generator) + jump_norm)

        self.elements = np.arange(self.size**2)
        self.matrix: scipy.sparse.csr_array | None = None
        if self._count_entries() <= _MAX_SPARSE_ENTRIES:
            matrix = self._build_sparse_matrix()
            self.elements = _elements_reached(matrix, seeds)
            if len(self.elements) < self.size**2:
                matrix = matrix[self.elements][:, self.elements]
            self.matrix = matrix

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        """Expand columns of the kept elements (N, b) to columns of all elements (n², b)."""
        columns = np.zeros((self.size**2, vectors.shape[1]), vectors.dtype)
        columns[self.elements] = vectors
        return columns

    def identity_vector(self) -> np.ndarray:
        """The identity matrix as a vector (N,). Its inner product with a state is the trace."""
        return np.eye(self.size).ravel()[self.elements]

    def apply(self, vectors: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Apply 𝓛, or its adjoint, to columns of shape (N, b)."""
        if self.matrix is not None:
            matrix = self._transposed_matrix if adjoint else self.matrix
            return matrix @ vectors
        # Without a stored matrix all elements are kept, so the vectors need no `embed`.
        image = self._apply_to_matrices(self.generator, as_matrices(vectors), adjoint)
        if np.iscomplexobj(vectors):
            # Complex columns stand for matrices that are not Hermitian.
            return _as_complex_columns(image)
        return as_real(image)

    def precise_elements(self, left: np.ndarray, right: np.ndarray, frequency: float) -> np.ndarray:
        """The matrix left† (𝓛 − i·frequency) right, for columns (N, a) and (N, b).

        It is computed in extended precision, which resolves rates far below ‖𝓛‖.
        """
        bras = as_matrices(self.embed(left).astype(np.clongdouble))
        kets = as_matrices(self.embed(right).astype(np.clongdouble))
        generator = self._no_jump_generator(np.clongdouble)
        image = self._apply_to_matrices(generator, kets, adjoint=False) - 1j * frequency * kets
        return np.einsum("aij,bij->ab", bras.conj(), image).astype(complex)

    def resolvent(self, shift: complex, tolerance: float = 1e-12) -> Solve:
        """Return a function that applies (shift − 𝓛)⁻¹, by the quickest method that suits 𝓛.

        The result may miss the `tolerance`, so callers must check their own residuals.
        """
        if shift.imag == 0:
            shift = shift.real  # This keeps the arithmetic real.
        unknowns = len(self.elements)

        # The methods are tried from the quickest to the most general. The first is a block LU
        # factorisation. Its error is about the rounding error times ‖𝓛‖/shift.
        is_well_conditioned = 1e-16 * self.norm < tolerance * abs(shift.real)
        # It also needs 𝓛 to be block tridiagonal with small blocks, which `is_narrow` tests.
        if is_well_conditioned and self._is_cheap_to_factorise and self._block_order.is_narrow:
            if self._block_order.beats_dense_factors:
                return BlockFactors(self._block_order, shift).solve
            return self._dense_resolvent(shift)
        if self.matrix is not None and unknowns <= _MAX_DENSE_UNKNOWNS:
            return self._dense_resolvent(shift)
        if self._is_cheap_to_factorise:
            return Factors(shift * scipy.sparse.eye_array(unknowns) - self.matrix).solve

        def solve_iteratively(vectors: np.ndarray, adjoint: bool = False) -> np.ndarray:
            columns = [self._gmres(shift, vector, adjoint, tolerance) for vector in vectors.T]
            solution = np.column_stack(columns)
            if shift.imag or np.iscomplexobj(vectors):
                return solution
            return solution.real

        return solve_iteratively

    def _dense_resolvent(self, shift: complex) -> Solve:
        assert self.matrix is not None
        shifted = shift * scipy.sparse.eye_array(len(self.elements)) - self.matrix
        return _dense_solver(shifted.toarray())

    def _no_jump_generator(self, dtype: DTypeLike) -> np.ndarray:
        # With the jump operators stacked on top of each other, one product gives Σ L†L.
        stacked = self.jump_ops.astype(dtype).reshape(-1, self.size)
        return -1j * self.hamiltonian.astype(dtype) - stacked.conj().T @ stacked / 2

    def _apply_to_matrices(
        self, generator: np.ndarray, matrices: np.ndarray, adjoint: bool
    ) -> np.ndarray:
        """𝓛ρ for matrices (b, n, n). The adjoint has G† and L† in place of G and L."""
        jump_ops = self.jump_ops
        if adjoint:
            generator = generator.conj().T
            jump_ops = jump_ops.conj().swapaxes(1, 2)
        image = generator @ matrices + matrices @ generator.conj().T
        for jump in jump_ops:
            image += jump @ matrices @ jump.conj().T
        return image

    def _count_entries(self) -> int:
        """The number of entries that `_complex_entries` would list."""
        jump_entries = np.count_nonzero(self.jump_ops, axis=(1, 2))
        return 2 * self.size * np.count_nonzero(self.generator) + (jump_entries**2).sum()

    def _complex_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of 𝓛 as a complex matrix, with ρᵢⱼ at the index i·n + j."""
        n = self.size
        i, k = np.nonzero(self.generator)
        j = np.arange(n)[:, None]
        repeated_values = np.tile(self.generator[i, k], n)

        # The term Gρ takes ρₖⱼ to the element (i, j), for every j.
        rows = [i * n + j]
        columns = [k * n + j]
        values = [repeated_values]

        # The term ρG† takes ρⱼₖ to the element (j, i).
        rows.append(j * n + i)
        columns.append(j * n + k)
        values.append(repeated_values.conj())

        # A term LρL† has one entry for each pair of entries of L.
        for jump in self.jump_ops:
            i, k = np.nonzero(jump)
            rows.append(i[:, None] * n + i)
            columns.append(k[:, None] * n + k)
            values.append(np.outer(jump[i, k], jump[i, k].conj()))

        return (
            np.concatenate(rows, axis=None),
            np.concatenate(columns, axis=None),
            np.concatenate(values, axis=None),
        )

    def _build_sparse_matrix(self) -> scipy.sparse.csr_array:
        """𝓛 as a real matrix (n², n²), which acts on the vectors of `as_real`."""
        n = self.size
        rows, columns, values = self._complex_entries()
        # With v = Re ρ + Im ρ, the transposed element is vᵀ = Re ρ − Im ρ. An entry c then
        # contributes Re(cρ) + Im(cρ) = Re c·v + Im c·vᵀ. So its real part keeps its column, and its
        # imaginary part moves to the column of the transposed element.
        transposed_columns = columns % n * n + columns // n
        real_rows = np.concatenate([rows, rows])
        real_columns = np.concatenate([columns, transposed_columns])
        real_values = np.concatenate([values.real, values.imag])
        matrix = scipy.sparse.csr_array((real_values, (real_rows, real_columns)), (n * n, n * n))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _transposed_matrix(self) -> scipy.sparse.csc_array:
        assert self.matrix is not None
        return self.matrix.T

    @cached_property
    def _block_order(self) -> BlockOrder:
        return BlockOrder(self.matrix)

    @property
    def _is_cheap_to_factorise(self) -> bool:
        if self.matrix is None:
            return False
        unknowns = len(self.elements)
        # Sparse factors cost about unknowns × (entries in a row)² × √unknowns, which is this
        # expression. That levels off at the cost of dense factors, which is given in the same
        # units.
        sparse_cost = self.matrix.nnz**2 / unknowns**0.5
        dense_cost = unknowns**3 / 30
        return bool(min(sparse_cost, dense_cost) <= _MAX_FACTORISATION_COST)

    @cached_property
    def _no_jump_modes(self) -> _NoJumpModes:
        # At an exceptional point, G has too few eigenvectors. A small, uneven change of its
        # diagonal separates them, and does no harm in a preconditioner.
        perturbation = _PERTURBATION * self.norm * np.random.default_rng(0).random(self.size)
        eigenvalues, eigenvectors = np.linalg.eig(self.generator - np.diag(perturbation))
        return _NoJumpModes(
            eigenvalues=eigenvalues[:, None] + eigenvalues.conj(),
            from_eigenbasis=eigenvectors,
            to_eigenbasis=np.linalg.inv(eigenvectors),
        )

    def _gmres(
        self, shift: complex, vector: np.ndarray, adjoint: bool, tolerance: float
    ) -> np.ndarray:
        """Solve (shift − 𝓛)x = vector, or the adjoint system, by right-preconditioned GMRES."""
        no_jump_modes = self._no_jump_modes
        if adjoint:
            shift = shift.conjugate()
            no_jump_modes = no_jump_modes.adjoint()

        def precondition(x: np.ndarray) -> np.ndarray:
            matrices = as_matrices(self.embed(x[:, None]))
            return _as_complex_columns(no_jump_modes.solve(shift, matrices))[self.elements]

        def apply_preconditioned(x: np.ndarray) -> np.ndarray:
            preconditioned = precondition(x)
            return shift * preconditioned - self.apply(preconditioned, adjoint)

        unknowns = len(vector)
        operator = scipy.sparse.linalg.LinearOperator(
            (unknowns, unknowns), apply_preconditioned, dtype=complex
        )
        affordable_vectors = _MAX_GMRES_BYTES // (np.dtype(complex).itemsize * unknowns)
        restart = int(np.clip(affordable_vectors, _MIN_GMRES_RESTART, _MAX_GMRES_RESTART))
        # Rounding limits the residual, as the solution is about 1/shift times the vector.
        attainable_tolerance = max(tolerance, 1e-15 * self.norm / abs(shift.real))
        solution, _ = scipy.sparse.linalg.gmres(
            operator,
            vector.astype(complex),
            rtol=min(attainable_tolerance, _MAX_GMRES_TOLERANCE),
            restart=restart,
            maxiter=_MAX_GMRES_CYCLES,
        )
        return precondition(solution)[:, 0]


def _max_row_sum(matrix: np.ndarray) -> float:
    """The ∞-norm of a matrix."""
    return abs(matrix).sum(axis=1).max()


def _elements_reached(matrix: scipy.sparse.csr_array, seeds: np.ndarray) -> np.ndarray:
    """The indices of all elements that share a sector with a nonzero element of the `seeds`."""
    _, sector_of_element = scipy.sparse.csgraph.connected_components(matrix, directed=False)
    seeded_sectors = sector_of_element[seeds.any(axis=1)]
    return np.flatnonzero(np.isin(sector_of_element, seeded_sectors))


def _dense_solver(matrix: np.ndarray) -> Solve:
    """Factorise a dense `matrix`, which is overwritten, and return its `Solve`."""
    # The transpose is in LAPACK's column-major order, so it is factorised without a copy.
    factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def solve(vectors: np.ndarray, adjoint: bool = False) -> np.ndarray:
        if adjoint:
            # M†x = b is the complex conjugate of Mᵀx* = b*.
            return scipy.linalg.lu_solve(factors, vectors.conj(), check_finite=False).conj()
        # The factors are those of Mᵀ, and `trans=1` solves with their transpose, which is M.
        return scipy.linalg.lu_solve(factors, vectors, trans=1, check_finite=False)

    return solve
