"""Compiling the series' inner loops in another process, while the first compiles their set-up.

The disk cache hands them over. Only the types of these empty arguments matter.
"""

from typing import Any

import numba
import numpy as np

from qecnet.solvers.chebyshev import fused, kernels, preparation
from qecnet.solvers.chebyshev.helper_thread import ALONE
from qecnet.solvers.chebyshev.layout import Layout
from qecnet.solvers.chebyshev.stencil import Stencil


def signatures() -> dict[Any, tuple[Any, ...]]:
    """Of the kernels that the first process comes to last: about half of the work."""

    def array(kind: Any, axes: int = 1) -> np.ndarray:
        return np.zeros((1,) * axes, kind)

    index, table, weights, cells = array(int), array(int, 2), array(float), array(float, 2)
    values, matrix, stack, blocks = (array(complex, axes) for axes in (1, 2, 3, 4))
    stencil = Stencil(
        array(np.uint64), values, index, index, table, index, array(np.int32), weights
    )
    series, tape = (Layout(index, 0, 0), weights), (array(float, 3), index)
    sums = (table, table), (values, values)
    sweep = kernels.Sweep(stencil, stencil, *series, *tape, cells, tape[0], *sums)
    arguments = {
        kernels.sum_series: (stencil, *series, 0, 0.0, cells, *tape, cells, ALONE),
        kernels.reverse_series: (sweep, 0, 0, cells, True),
        fused._initial_states_backward: (matrix, matrix, matrix, blocks),
        preparation.collect_gradients: (*sums, stack, 0.0),
        fused._elements_backward: (matrix, matrix, blocks, blocks, matrix, blocks),
        preparation.coherence_modes: (matrix, stack, stack, 0.0),
        fused._bra_times: (matrix, blocks),
        fused._mix: (blocks, 0j, 0j),
        kernels.reverse_in_parts: (sweep, sweep, cells, ALONE),
    }
    return {kernel: tuple(map(numba.typeof, given)) for kernel, given in arguments.items()}


def compile_series() -> None:
    for kernel, signature in signatures().items():
        kernel.compile(signature)
