"""The backward pass through one series, on one thread or on two."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from qecnet.solvers.chebyshev import kernels
from qecnet.solvers.chebyshev.helper_thread import Sharing, start_helper
from qecnet.solvers.chebyshev.kernels import Sweep
from qecnet.solvers.chebyshev.layout import aligned_cells


def run_backwards(
    sweep: Sweep, block: int, scratch: np.ndarray, sharing: Sharing | None = None
) -> np.ndarray:
    """The packed gradient for the start of the series. `block` is that of the tape."""
    terms, ring = len(sweep.coefficients), aligned_cells(2, sweep.layout.cells)
    ring[:] = 0
    sweep = sweep._replace(ring=ring)
    if block <= terms:
        _while_recomputing(sweep, block, scratch)
    elif sharing:
        _in_parts(sweep, scratch, sharing)
    else:
        kernels.reverse_series(sweep, 0, terms, scratch, True)
    return ring[0]


def _while_recomputing(sweep: Sweep, block: int, scratch: np.ndarray) -> None:
    """Large matrices: one block of the tape is used while the one before it is recomputed."""
    terms, spare = len(sweep.coefficients), aligned_cells(1, len(scratch))[0]
    with ThreadPoolExecutor(1) as thread:
        for first in reversed(range(0, terms, block)):
            slots = sweep.slots[max(0, first - block) : first]
            job = thread.submit(
                kernels.recompute_terms, sweep.stencil, sweep.layout, sweep.tape, slots, spare
            )
            if torch.get_num_threads() == 1:
                job.result()
            kernels.reverse_series(sweep, first, min(terms, first + block), scratch, True)
            job.result()


def _in_parts(sweep: Sweep, scratch: np.ndarray, sharing: Sharing) -> None:
    sums = np.zeros_like(sweep.gradients[0]), np.zeros_like(sweep.gradients[1])
    offered = sweep._replace(gradients=sums, part=(0, sharing.split))
    own = sweep._replace(part=(sharing.split, len(sweep.layout.origins)))
    with start_helper(sharing, kernels.help_with_reverse, offered) as working:
        kernels.reverse_in_parts(own, offered, scratch, working)
    for total, part in zip(sweep.gradients, sums, strict=True):
        total += part
