"""The compiled right-hand side of the Lindblad equation, for sparse operators and a dense ρ.

For a Hermitian ρ the equation can be written with products from the left only:

    dρ/dt = M + M†,    M = −iHρ + ½ Σ (L·(Lρ)† − L†·Lρ).

A product from the left adds multiples of whole rows of ρ, which suits vector instructions.
`kernels` calls `apply_lindbladian` for each stage of a step, and its reverse for the gradient.

A matrix here has shape (2, n, n): its real part, and then its imaginary part. n is padded with
zeros to a multiple of `CELL_WIDTH`, so that each row consists of whole *cells*, which are groups of
eight floats that the processor handles at once (see `sparse.cells`).

A name `grad_x` means the gradient of the loss with respect to x.

`load` and `store` index an array by cells, as if it were flat. `add_scaled(total, factor, cell)`
gives total + factor·cell. The gradient *for* x is the gradient of the loss with respect to x.
"""

from typing import NamedTuple

import numpy as np

from qecnet.solvers.jit.simd import LANES, helper
from qecnet.solvers.sparse.cells import (
    TILE_SIZE,
    add_elementwise,
    add_scaled,
    add_transposes,
    load,
    store,
    sum_of,
    zero,
)

CELL_WIDTH = 2 * LANES  # floats in a cell

_HAMILTONIAN = 0  # the index of −iH among the operators; the jump operators follow it

# The two ways in which an operator A can act.
_AS_GIVEN = False  # as A
_ADJOINT = True  # as A†


class Equation(NamedTuple):
    """The operators and the Runge–Kutta coefficients, as plain arrays. `elements` builds it.

    The operators are −iH and the jump operators, each given by its non-zero *elements*. An element
    is a sum of *summands*, each of which is an amplitude times one function of time.

    A *simple* jump operator, which is fixed and has about one element in a row, is not among the
    operators. Its −½L†L is added to −iH, and half of its LρL† is listed as *transfers*, each of
    which means M[target] += rate·ρ[source].
    """

    element_starts: np.ndarray  # where each operator's elements start, shape (operators + 1,)
    rows: np.ndarray  # the row of each element
    columns: np.ndarray  # the column of each element

    element_of: np.ndarray  # for each summand, the element to which it adds
    function_of: np.ndarray  # for each summand, the index of its function
    amplitudes: np.ndarray  # the amplitude of each summand

    transfer_targets: np.ndarray  # indices into a flattened, padded matrix
    transfer_sources: np.ndarray
    transfer_rates: np.ndarray

    weights: np.ndarray  # these two are the fields of `tableau.Tableau`
    offsets: np.ndarray


@helper
def apply_lindbladian(
    equation: Equation, values: np.ndarray, rho: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    """out = 𝓛ρ, where the elements have these `values`. `work` is space for two matrices."""
    half_l_rho = work[0]
    half_rho_l_dagger = work[1]
    # Collect M in `out`, and add M† at the end.
    _clear(out)
    _add_product(equation, _HAMILTONIAN, values, 1.0, _AS_GIVEN, rho, out)
    _add_transfers(equation, _AS_GIVEN, rho, out)
    for jump in range(1, len(equation.element_starts) - 1):
        _clear(half_l_rho)
        _add_product(equation, jump, values, 0.5, _AS_GIVEN, rho, half_l_rho)
        _write_adjoint(half_l_rho, half_rho_l_dagger)
        _add_product(equation, jump, values, 1.0, _AS_GIVEN, half_rho_l_dagger, out)  # + ½ LρL†
        _add_product(equation, jump, values, -1.0, _ADJOINT, half_l_rho, out)  # − ½ L†Lρ
    _add_own_adjoint(out)


@helper
def apply_lindbladian_reverse(
    equation: Equation,
    values: np.ndarray,
    rho: np.ndarray,
    grad_out: np.ndarray,
    grad_rho: np.ndarray,
    grad_values: np.ndarray,
    work: np.ndarray,
) -> None:
    """The reverse of `apply_lindbladian`, for a Hermitian gradient G = `grad_out`.

    It sets grad_rho = 𝓛†G, and adds the gradient for the elements to `grad_values`. If that array
    is empty, this gradient is skipped, and `rho` is not read.

    As in the forward direction, one half is collected, and its adjoint is added at the end:

        𝓛†G = K + K†,    K = (−iH)†G + ½ Σ L†(GL − LG).

    `first` and `second` are scratch matrices, and the comments say what they hold.
    """
    first = work[0]
    second = work[1]
    needs_values = len(grad_values) > 0
    _clear(grad_rho)
    _add_product(equation, _HAMILTONIAN, values, 1.0, _ADJOINT, grad_out, grad_rho)
    _add_transfers(equation, _ADJOINT, grad_out, grad_rho)
    if needs_values:
        # The gradient for −iH is 2·G·ρ. The 2 is there because −iH enters both M and M†.
        _add_sampled_product(equation, _HAMILTONIAN, 2.0, grad_out, rho, grad_values)

    for jump in range(1, len(equation.element_starts) - 1):
        _clear(first)
        _add_product(equation, jump, values, 1.0, _ADJOINT, grad_out, first)  # first = L†G
        _write_adjoint(first, second)  # second = GL
        _add_product(equation, jump, values, -1.0, _AS_GIVEN, grad_out, second)  # second = GL − LG
        _add_product(equation, jump, values, 0.5, _ADJOINT, second, grad_rho)  # + ½ L†(GL − LG)
        if needs_values:
            # The gradient for L is (GL − LG)·ρ − Lρ·G + G·Lρ, and each sampled product adds one of
            # these three terms. It takes the adjoint of its second matrix.
            _add_sampled_product(equation, jump, 1.0, second, rho, grad_values)
            _clear(first)
            _add_product(equation, jump, values, 1.0, _AS_GIVEN, rho, first)  # first = Lρ
            _write_adjoint(first, second)  # second = (Lρ)†
            _add_sampled_product(equation, jump, -1.0, first, grad_out, grad_values)
            _add_sampled_product(equation, jump, 1.0, grad_out, second, grad_values)
    _add_own_adjoint(grad_rho)


@helper
def _add_product(
    equation: Equation,
    operator: int,
    values: np.ndarray,
    factor: float,
    adjoint: bool,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """out += factor·A·x for the operator A with that index, or factor·A†·x if `adjoint`."""
    cells_per_row = x.shape[2] // CELL_WIDTH
    imag_offset = cells_per_row * x.shape[1]  # the cell at which the imaginary part begins
    for element in range(equation.element_starts[operator], equation.element_starts[operator + 1]):
        row = equation.rows[element]
        column = equation.columns[element]
        real = factor * values[element].real
        imag = factor * values[element].imag
        if adjoint:
            row, column = column, row
            imag = -imag
        if real == 0 and imag == 0:
            continue
        for cell in range(cells_per_row):
            source = column * cells_per_row + cell
            target = row * cells_per_row + cell
            # Row `row` of out += (real + i·imag) × row `column` of x, one cell at a time.
            x_real = load(x, source)
            x_imag = load(x, imag_offset + source)
            total = add_scaled(load(out, target), real, x_real)
            store(out, target, add_scaled(total, -imag, x_imag))
            total = add_scaled(load(out, imag_offset + target), real, x_imag)
            store(out, imag_offset + target, add_scaled(total, imag, x_real))


@helper
def _add_transfers(equation: Equation, adjoint: bool, x: np.ndarray, out: np.ndarray) -> None:
    """Add half of LxL† for the simple jump operators, or half of L†xL if `adjoint`."""
    flat_x = x.reshape(-1)
    flat_out = out.reshape(-1)
    imag_offset = np.uint64(x.size // 2)
    if adjoint:
        sources = equation.transfer_targets
        targets = equation.transfer_sources
        imag_sign = -1.0
    else:
        sources = equation.transfer_sources
        targets = equation.transfer_targets
        imag_sign = 1.0
    for transfer in range(len(sources)):
        source = sources[transfer]
        target = targets[transfer]
        real = equation.transfer_rates[transfer].real
        imag = imag_sign * equation.transfer_rates[transfer].imag
        x_real = flat_x[source]
        x_imag = flat_x[imag_offset + source]
        flat_out[target] += real * x_real - imag * x_imag
        flat_out[imag_offset + target] += real * x_imag + imag * x_real


@helper
def _add_sampled_product(
    equation: Equation,
    operator: int,
    factor: float,
    left: np.ndarray,
    right: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add factor·left·right† to `sums`, but only at the elements of that operator."""
    cells_per_row = left.shape[2] // CELL_WIDTH
    imag_offset = cells_per_row * left.shape[1]  # the cell at which the imaginary part begins
    for element in range(equation.element_starts[operator], equation.element_starts[operator + 1]):
        left_start = equation.rows[element] * cells_per_row
        right_start = equation.columns[element] * cells_per_row
        # The sum of (a + ib)·(c − id) = (ac + bd) + i·(bc − ad) along a row of each matrix.
        real = zero()
        bc = zero()
        ad = zero()
        for cell in range(cells_per_row):
            a = load(left, left_start + cell)
            b = load(left, imag_offset + left_start + cell)
            c = load(right, right_start + cell)
            d = load(right, imag_offset + right_start + cell)
            real = add_elementwise(real, a, c)
            real = add_elementwise(real, b, d)
            bc = add_elementwise(bc, b, c)
            ad = add_elementwise(ad, a, d)
        imag = add_scaled(bc, -1.0, ad)
        sums[element] += complex(factor * sum_of(real), factor * sum_of(imag))


@helper
def _write_adjoint(x: np.ndarray, out: np.ndarray) -> None:
    """out = x†."""
    for i in range(x.shape[1]):
        for j in range(x.shape[1]):
            out[0, i, j] = x[0, j, i]
            out[1, i, j] = -x[1, j, i]


@helper
def _add_own_adjoint(x: np.ndarray) -> None:
    """x += x†. The real part adds its transpose, and the imaginary part subtracts its own."""
    n = x.shape[1]
    tile_count = n // TILE_SIZE
    for part in range(2):
        sign = 1.0 if part == 0 else -1.0
        for i in range(tile_count):
            for j in range(i, tile_count):
                # This does x[part] += sign·x[part]ᵀ on the square tiles (i, j) and (j, i). The
                # second argument is the number of floats before that part.
                add_transposes(x, part * x[0].size, n, i, j, sign)


@helper
def _clear(x: np.ndarray) -> None:
    """x = 0."""
    for cell in range(x.size // CELL_WIDTH):
        store(x, cell, zero())
