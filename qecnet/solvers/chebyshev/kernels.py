"""The inner loops: the Chebyshev recurrence, its reverse, and the sums that make the gradient.

With S the stencil, φ₋₁ = 0, φ₀ = X and φₖ₊₁ = Sφₖ + φₖ₋₁, the forward pass sums Σ cₖ φₖ.
The backward pass is Clenshaw's recurrence bₖ = cₖΛ + S†bₖ₊₁ + bₖ₊₂. Then b₀ is the gradient for
X, and Σ bₖ₊₁ ⊗ φₖ the gradient for S. No state is evolved backwards in time, so it is stable.
"""

import numpy as np

from qecnet.solvers.chebyshev.layout import Layout, Stencil, aligned_cells, cell
from qecnet.solvers.chebyshev.simd import (
    TILE,
    add_overlap,
    add_scaled,
    conjugate,
    inline,
    kernel,
    load,
    overlap,
    store,
    zero,
)

COLUMN, ROW = 1, TILE  # strides of a strip that runs down a column, or along a row
AREA = TILE * TILE


@inline
def _multiply_panel(
    stencil: Stencil, op: int, panel: int, first: int, panels: int, x: np.ndarray, out: np.ndarray
) -> None:
    """Put one panel of (operator @ X), from tile `first` on, in that operator's part of `out`."""
    starts, values, row_cells = stencil.starts, stencil.values, stencil.row_cells
    for r in range(TILE):
        row = (op * panels + panel) * TILE + r
        begin, end = starts[row], starts[row + 1]
        for tile in range(first, panels):
            total = zero()
            for e in range(begin, end):
                total = add_scaled(total, values[e], load(x, row_cells[e] + AREA * tile, ROW))
            store(out, (op * panels + tile) * AREA + r, ROW, total)


@inline
def _mirror_panel(layout: Layout, panel: int, x: np.ndarray) -> None:
    """Fill a panel's halo from the panels above, and keep its diagonal tile exactly Hermitian."""
    here = layout.origins[panel]
    for tile in range(max(0, panel - layout.halo), panel):
        source = layout.origins[tile] + AREA * panel
        for r in range(TILE):
            store(x, here + AREA * tile + TILE * r, COLUMN, conjugate(load(x, source + r, ROW)))
    diagonal = here + AREA * panel
    for r in range(TILE):
        row = conjugate(load(x, diagonal + r, ROW))
        column = load(x, diagonal + TILE * r, COLUMN)
        mean = add_scaled(add_scaled(zero(), 0.5, row), 0.5, column)
        store(x, diagonal + TILE * r, COLUMN, mean)
        store(x, diagonal + r, ROW, conjugate(mean))


@inline
def _step(
    stencil: Stencil,
    layout: Layout,
    x: np.ndarray,
    before: np.ndarray,
    out: np.ndarray,
    weight: float,
    series: np.ndarray,
    scratch: np.ndarray,
    reverse: bool,
) -> None:
    """out = S x + before. Then series += weight * out, or in reverse out += weight * series."""
    panels = len(layout.origins)
    starts, values, column_cells = stencil.starts, stencil.values, stencil.column_cells
    jump_starts, jump_values = stencil.jump_starts, stencil.jump_values
    jump_cells, one = stencil.jump_cells, np.uint64(1)
    for panel in range(panels):
        for op in range(len(stencil.lookback)):
            first = max(0, panel - stencil.lookback[op])
            _multiply_panel(stencil, op, panel, first, panels, x, scratch)
        origin = layout.origins[panel]
        for column in range(TILE * panel, TILE * panels):
            j, at = np.uint64(column), origin + TILE * column
            total = add_scaled(load(before, at, COLUMN), 1.0, load(scratch, TILE * column, COLUMN))
            for e in range(starts[j], starts[j + one]):
                strip = load(x, origin + column_cells[e], COLUMN)
                total = add_scaled(total, np.conj(values[e]), strip)
            for e in range(jump_starts[j], jump_starts[j + one]):
                total = add_scaled(total, jump_values[e], load(scratch, jump_cells[e], COLUMN))
            if reverse:
                total = add_scaled(total, weight, load(series, at, COLUMN))
            else:
                store(series, at, COLUMN, add_scaled(load(series, at, COLUMN), weight, total))
            store(out, at, COLUMN, total)
        _mirror_panel(layout, panel, out)


@kernel
def norm(x: np.ndarray) -> float:
    """The Euclidean norm of a packed array."""
    total = zero()
    for at in range(0, len(x), TILE):
        strip = load(x, at, COLUMN)
        total = add_overlap(total, strip, strip)
    return np.sqrt(overlap(total).real)


@kernel
def sum_series(
    stencil: Stencil,
    layout: Layout,
    coefficients: np.ndarray,
    least_terms: int,
    tolerance: float,
    x: np.ndarray,
    tape: np.ndarray,
    scratch: np.ndarray,
) -> tuple[np.ndarray, int, float]:
    """Sum the series, leaving φₖ in `tape[k % len(tape)]`.

    Returns the sum, the number of terms (0 if they did not fall below the tolerance), and the
    largest term seen, relative to `x`.
    """
    slots, result = len(tape), aligned_cells(1, len(x))[0]
    for at in range(0, len(x), TILE):
        store(tape[0], at, COLUMN, load(x, at, COLUMN))
        store(tape[slots - 1], at, COLUMN, zero())
        store(result, at, COLUMN, add_scaled(zero(), coefficients[0], load(x, at, COLUMN)))
    scale = max(norm(x), 1e-150)
    peak, small_in_a_row = 0.0, 0
    for k in range(1, len(coefficients)):
        last, before, out = tape[(k - 1) % slots], tape[(k - 2) % slots], tape[k % slots]
        _step(stencil, layout, last, before, out, coefficients[k], result, scratch, False)
        if k < least_terms and k % 8:  # term sizes vary smoothly: a few samples find the peak
            continue
        size = abs(coefficients[k]) * norm(out) / scale
        if not np.isfinite(size):
            break
        peak = max(peak, size)
        small_in_a_row = small_in_a_row + 1 if k >= least_terms and size < tolerance else 0
        if small_in_a_row == 2:
            for panel in range(len(layout.origins)):
                _mirror_panel(layout, panel, result)
            return result, k + 1, peak
    return result, 0, peak


@inline
def _add_generator_gradient(
    layout: Layout, b: np.ndarray, x: np.ndarray, entries: np.ndarray, gradient: np.ndarray
) -> None:
    """gradient[e] += (b @ x)[i, k] for each entry e = (i, k)."""
    origins = layout.origins
    for e in range(len(entries)):
        i, k = entries[e, 0], entries[e, 1]
        total = zero()
        for tile in range(i // TILE):  # left of the diagonal, a row is a conjugated column
            left = load(b, origins[tile] + TILE * i, COLUMN)
            total = add_overlap(total, left, load(x, origins[tile] + TILE * k, COLUMN))
        row_i, row_k = cell(layout, i, 0), cell(layout, k, 0)
        for tile in range(i // TILE, len(origins)):
            left = load(x, row_k + AREA * tile, ROW)
            total = add_overlap(total, left, load(b, row_i + AREA * tile, ROW))
        gradient[e] += overlap(total)


@kernel
def _add_jump_gradient(
    stencil: Stencil,
    layout: Layout,
    b: np.ndarray,
    x: np.ndarray,
    entries: np.ndarray,
    gradient: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """gradient[e] += (b @ L @ x)[j, q] for each entry e = (jump, j, q). Needs a full halo."""
    panels = len(layout.origins)
    for panel in range(panels):
        multiplied = -1
        for e in range(len(entries)):
            op, j, q = entries[e, 0] + 1, entries[e, 1], entries[e, 2]
            if op != multiplied:
                _multiply_panel(stencil, op, panel, 0, panels, x, scratch)
                multiplied = op
            left = load(b, layout.origins[panel] + TILE * j, COLUMN)
            right = load(scratch, op * panels * AREA + TILE * q, COLUMN)
            gradient[e] += overlap(add_overlap(zero(), left, right))


@kernel
def reverse_series(
    stencil: Stencil,
    adjoint: Stencil,
    layout: Layout,
    coefficients: np.ndarray,
    tape: np.ndarray,
    cotangent: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray],
    gradients: tuple[np.ndarray, np.ndarray],
    scratch: np.ndarray,
) -> None:
    """Pull `cotangent` back through the series, in place, adding to the gradients of G and L."""
    work = aligned_cells(2, len(cotangent))
    work[:] = 0
    for k in range(len(coefficients) - 1, -1, -1):
        last, b = work[(k + 1) % 2], work[k % 2]
        _step(adjoint, layout, last, b, b, coefficients[k], cotangent, scratch, True)
        if k > 0:
            _add_generator_gradient(layout, b, tape[k - 1], entries[0], gradients[0])
            if len(entries[1]):
                _add_jump_gradient(
                    stencil, layout, b, tape[k - 1], entries[1], gradients[1], scratch
                )
    for at in range(0, len(cotangent), TILE):
        store(cotangent, at, COLUMN, load(work[0], at, COLUMN))
