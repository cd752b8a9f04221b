"""The order of work in a backward pass, and what a second thread does of it.

The sums are the same, to the last bit, with one thread or two. torch's thread count decides.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from qecnet.solvers.chebyshev import kernels
from qecnet.solvers.chebyshev.kernels import Sweep
from qecnet.solvers.chebyshev.layout import aligned_cells

_WORTH_A_THREAD = 2000  # gradient entries times panels
_RING_CELLS = 2**15  # 2 MiB for each half of the ring


def run_backwards(sweep: Sweep, block: int, scratch: np.ndarray) -> np.ndarray:
    """The packed gradient for the start of the series. `block` is that of the tape."""
    terms = len(sweep.coefficients)
    heavy = len(sweep.entries[0]) * len(sweep.layout.origins) > _WORTH_A_THREAD
    if block <= terms:
        sweep = _with_ring(sweep, 2)
        _while_recomputing(sweep, block, scratch)
    elif heavy and torch.get_num_threads() > 1:
        sweep = _with_ring(sweep, 2 * max(2, _RING_CELLS // sweep.layout.cells))
        _with_gradients_aside(sweep, scratch)
    else:
        sweep = _with_ring(sweep, 2)
        kernels.reverse_series(sweep, 0, terms, scratch, True)
    return sweep.ring[0]


def _with_ring(sweep: Sweep, length: int) -> Sweep:
    ring, terms = aligned_cells(length, sweep.layout.cells), len(sweep.coefficients)
    ring[terms % length] = ring[(terms + 1) % length] = 0
    return sweep._replace(ring=ring)


def _ranges_backwards(terms: int, length: int) -> list[tuple[int, int]]:
    return [(first, min(terms, first + length)) for first in range(0, terms, length)][::-1]


def _while_recomputing(sweep: Sweep, block: int, scratch: np.ndarray) -> None:
    """Large matrices: one block of the tape is used while the one before it is recomputed."""
    spare = aligned_cells(1, len(scratch))[0]
    with ThreadPoolExecutor(1) as thread:
        for first, stop in _ranges_backwards(len(sweep.coefficients), block):
            slots = sweep.slots[max(0, first - block) : first]
            job = thread.submit(
                kernels.recompute_terms, sweep.stencil, sweep.layout, sweep.tape, slots, spare
            )
            if torch.get_num_threads() == 1:
                job.result()
            kernels.reverse_series(sweep, first, stop, scratch, True)
            job.result()


def _with_gradients_aside(sweep: Sweep, scratch: np.ndarray) -> None:
    """Many gradient entries: they are summed from one half of the ring while the other fills."""
    spare, job = aligned_cells(1, len(scratch))[0], None
    with ThreadPoolExecutor(1) as thread:
        for first, stop in _ranges_backwards(len(sweep.coefficients), len(sweep.ring) // 2):
            kernels.reverse_series(sweep, first, stop, scratch, False)
            if job:
                job.result()
            job = thread.submit(kernels.add_gradients, sweep, first, stop, spare)
    if job:
        job.result()
