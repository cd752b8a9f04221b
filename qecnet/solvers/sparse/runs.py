"""A run of equal Runge–Kutta steps, and its reverse. `step_control` chooses their length.

The kernels take up to four vectors at once, *packed* into one array. A *tape* is a stack of such
arrays, with the states at successive steps. A `Stepper` holds the equation dx/dt = A(t)·x and the
length of a step. It adds terms of the same position and frequency into one *entry*. The gradient
*for* x is the gradient of the loss with respect to x.
"""

from typing import NamedTuple

import numpy as np

from qecnet.solvers.jit.simd import LANES, aligned_cells
from qecnet.solvers.sparse import kernels
from qecnet.solvers.sparse.kernel_inputs import pack, unpack, zero_cells
from qecnet.solvers.sparse.kernels import GradientSums, Stepper
from qecnet.solvers.tableau import STAGES

MAX_TAPE_BYTES = 2**28
_STEPS_PER_CHUNK = 128  # between two checks for Ctrl-C, and between two checkpoints


class BlockGradients(NamedTuple):
    """The gradients for the real diagonal of a block, and for its amplitudes and frequencies."""

    decay: np.ndarray
    amplitudes: np.ndarray
    frequencies: np.ndarray


class Run:
    """`count` equal steps from the packed vectors `start`. The constructor takes them.

    Args:
        stepper, count, start: the equation with its step, and the number of steps.
        start_time: the time to which `start` belongs.
        tape_bytes: if not 0, the run stores what `reverse` needs. That is every state, if they fit
            in so many bytes. Otherwise it is a checkpoint at the start of each chunk of steps,
            from which the states of that chunk are computed again.

    Attributes:
        end: the packed vectors after the last step.
    """

    def __init__(
        self,
        stepper: Stepper,
        count: int,
        start: np.ndarray,
        start_time: float = 0.0,
        tape_bytes: float = 0,
    ) -> None:
        self.stepper = stepper
        self.count = count
        self._start_time = float(start_time)
        self._stores_all = count * start.nbytes <= tape_bytes
        self._stored: list[np.ndarray] = []  # a tape or a checkpoint for each chunk

        work = zero_cells(STAGES + 1, len(start))
        state = start
        for first_step in range(0, count, _STEPS_PER_CHUNK):
            tape = self._run_chunk(first_step, state, work, record=self._stores_all)
            if self._stores_all:
                self._stored.append(tape)
            elif tape_bytes:
                self._stored.append(state)
            # The kernel writes the state after k steps to tape[k % len(tape)].
            state = tape[self._chunk_length(first_step) % len(tape)].copy()
        self.end = state

    def _chunk_length(self, first_step: int) -> int:
        return min(_STEPS_PER_CHUNK, self.count - first_step)

    def _time_at(self, step: int) -> float:
        return self._start_time + step * self.stepper.step

    def _run_chunk(
        self, first_step: int, start: np.ndarray, work: np.ndarray, record: bool
    ) -> np.ndarray:
        """The tape of one chunk. It has all the states if `record`, and otherwise the last two."""
        steps = self._chunk_length(first_step)
        tape = aligned_cells(steps + 1 if record else 2, len(start))
        tape[0] = start
        kernels.advance(self.stepper, self._time_at(first_step), steps, tape, work)
        return tape

    def reverse(self, grad_state: np.ndarray, sums: GradientSums) -> None:
        """Turn the packed gradient for the end into that for the start, and add to the `sums`.

        Both are changed in place.
        """
        work = zero_cells(2 * STAGES + 1, len(grad_state))
        for chunk in reversed(range(len(self._stored))):
            first_step = chunk * _STEPS_PER_CHUNK
            if self._stores_all:
                tape = self._stored[chunk]
            else:
                tape = self._run_chunk(first_step, self._stored[chunk], work, record=True)
            kernels.reverse(self.stepper, self._time_at(first_step), tape, grad_state, work, sums)


def step_cost(stepper: Stepper) -> int:
    """About how many multiplications of packed numbers one step takes."""
    # Combining the slopes costs about four multiplications for each element in each stage.
    return STAGES * (len(stepper.columns) + 4 * len(stepper.decay))


def zero_sums(stepper: Stepper) -> GradientSums:
    """The sums to which `Run.reverse` adds."""
    return GradientSums(
        decay=np.zeros(len(stepper.decay)),
        entries=np.zeros((len(stepper.amplitudes), 2), complex),
    )


def block_gradients(stepper: Stepper, sums: GradientSums) -> BlockGradients:
    """The gradients for the block's own terms, from the sums for the stepper's entries."""
    # Each term takes the two sums of its entry: the gradient for the amplitude, and the same
    # with each contribution weighted by its time.
    grad_amplitudes, time_weighted = sums.entries[stepper.entry_of].T.copy()
    # A change δ of a frequency multiplies its term by 1 + i·δ·t.
    grad_frequencies = (time_weighted * stepper.term_amplitudes.conj()).imag.copy()
    return BlockGradients(sums.decay, grad_amplitudes, grad_frequencies)


def take_steps(
    stepper: Stepper, count: int, vectors: np.ndarray, start_time: float = 0.0
) -> np.ndarray:
    """Any number of vectors (b, m) after `count` steps from `start_time`, with no error control."""
    ends = []
    for first in range(0, len(vectors), LANES):
        group = vectors[first : first + LANES]
        run = Run(stepper, count, pack(group), start_time)
        ends.append(unpack(run.end, group.shape))
    return np.vstack(ends)
