"""Propagators over 1, 2, 4, … periods, for a block whose beats have no common period.

A *block* is the equation dx/dt = A(t)·x for m elements of ρ (see `generator.Block`). A is a
constant diagonal plus *terms*, each of which couples two elements and may oscillate. The elements
fall into *sectors*, which A does not mix, and `block.edges` holds the boundaries between those. The
*beats* are the frequencies of the terms that are left in the best rotating frame, and the
*generators* are a few frequencies of which all beats are integer combinations.

Let τ be the period of the fastest generator (see `beats`), and ω the other, slower generators. The
propagator over one period then depends on the phases θ = ω·t that the slower ones have at its
start. It is a Fourier series in those phases,

    U(θ) = Σ_k U_k·exp(i·k·θ),

and the series is short because crosstalk between tones is weak. The propagator over twice the time
is U(θ + ω·τ)·U(θ), which is again such a series. Repeating this doubling reaches a time T at a cost
that grows only as log T.

The coefficients U_k are found from samples of U on a rank-1 lattice of phases. See Sloan and Joe,
Lattice Methods for Multiple Integration (1994). Each series is checked at a point off the lattice.

`flow` uses this module. It gives no gradients; `periodic` does, but needs a single generator.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from qecnet.solvers.jit.simd import LANES
from qecnet.solvers.sparse.beats import Beats
from qecnet.solvers.sparse.generator import Block, sector_matrices, sector_slices
from qecnet.solvers.sparse.kernel_inputs import pack, with_phases
from qecnet.solvers.sparse.runs import step_cost, take_steps
from qecnet.solvers.sparse.step_control import StepControl

# The degree of a series is the largest Σ|k| among its harmonics k.
_MIN_DEGREE = 3
_MAX_DEGREE = 40
_MAX_SAMPLES = 400
_MAX_BYTES = 2**28  # for all the series together
_BYTES_PER_NUMBER = 16

_SERIES_ERROR_FRACTION = 0.1  # the part of the allowed error that each series may use
_ROUNDING_PER_PERIOD = 3e-15
_MIN_PERIOD_TOLERANCE = 1e-14
_MAX_APPLICATIONS = 32  # if the longest propagator would be applied more often, it is doubled
_TEST_PHASES = np.array([1.1, 2.7])  # rad; arbitrary phases that lie on no lattice


class Lattice(NamedTuple):
    """Sample points for a Fourier series in several phases. Its harmonics are orthogonal on them.

    Attributes:
        harmonics: the integer vectors k of the series, shape (harmonics, number of phases).
        phases: the sample points θ, shape (samples, number of phases).
    """

    harmonics: np.ndarray
    phases: np.ndarray

    def waves(self, phases: np.ndarray) -> np.ndarray:
        """exp(i·k·θ) at one or several points θ. The harmonics are along the last axis."""
        return np.exp(1j * phases @ self.harmonics.T)

    def series(self, samples: np.ndarray) -> np.ndarray:
        """The Fourier coefficients (harmonics, ...), from values (samples, ...) on the lattice."""
        transform = self.waves(self.phases).conj().T / len(samples)
        return np.tensordot(transform, samples, 1)


@cache
def lattice(phase_count: int, degree: int) -> Lattice:
    """The smallest Korobov lattice that tells all harmonics up to that degree apart.

    Such a lattice of N points is θ_j = 2π·j·z/N, where z = (1, a, a², …) for some integer a. It
    tells two harmonics apart if their values of k·z differ modulo N.
    """
    orders = range(-degree, degree + 1)
    harmonics = np.array(list(itertools.product(orders, repeat=phase_count)), int)
    harmonics = harmonics[abs(harmonics).sum(1) <= degree]

    size = len(harmonics)
    while True:
        bases = np.arange(1, size + 1)
        candidates = (bases[:, None] ** np.arange(phase_count)) % size  # one z in each row
        residues = np.sort((candidates @ harmonics.T) % size)
        # The residues are sorted, so they all differ if no two neighbours are equal.
        separates_all = np.diff(residues).all(1)
        if separates_all.any():
            generating_vector = candidates[separates_all.argmax()]
            points = np.outer(np.arange(size), generating_vector) % size
            return Lattice(harmonics, 2 * np.pi * points / size)
        size += 1


class _Propagator(NamedTuple):
    """U(θ) over some number of periods, as a Fourier series for each sector."""

    degree: int
    lattice: Lattice
    series: list[np.ndarray]  # for each sector, shape (harmonics, size, size)

    def at(self, phases: np.ndarray) -> list[np.ndarray]:
        """Each sector's matrix at one point θ, or a stack of its matrices at several points."""
        if self.degree > 0:
            waves = self.lattice.waves(phases)
            return [np.tensordot(waves, coefficients, 1) for coefficients in self.series]
        # There are no slower generators. The series is one constant, and the lattice is one point.
        # So each series, of shape (1, size, size), is already the stack for that lattice.
        if phases.ndim > 1:
            return self.series
        return [coefficients[0] for coefficients in self.series]


class Doubling:
    """The propagators of one block. Longer ones are added when `advance` needs them.

    Args:
        block: the equation, in the interaction picture.
        beats: its rotating frame and generators. The propagators act in that frame.
        error_rate: the error that is allowed in each unit of time.
        max_samples: the most points of a lattice at which the first propagator may be computed.

    Attributes:
        period: the period τ of the fastest generator.
        stepper: takes Runge–Kutta steps that are accurate enough.
        is_possible: whether an affordable series is accurate enough. If not, do not call `advance`.
    """

    def __init__(
        self, block: Block, beats: Beats, error_rate: float, max_samples: float = _MAX_SAMPLES
    ) -> None:
        self.period = period_of(block, beats)
        self._beats = beats
        self._slow_generators = beats.generators[1:]
        self._error_rate = error_rate
        self._edges = block.edges
        self._sectors = sector_slices(block.edges)

        # Steps and series are tested on the *probe*, a few random columns, which is cheaper than on
        # a matrix. The kernels take `LANES` = 4 columns at once.
        random_turns = np.random.default_rng(0).random((len(block.diagonal), LANES))
        self._probe = np.exp(2j * np.pi * random_turns)
        tolerance = max(error_rate * self.period, _MIN_PERIOD_TOLERANCE)
        trial = StepControl(block).single_run(pack(self._probe.T), self.period, tolerance)
        self.stepper = trial.stepper
        self._steps_per_period = trial.count  # the number that proved accurate enough
        self._cost_of_stepping = trial.count * step_cost(self.stepper)  # through one period

        self._propagators: list[_Propagator] = []  # the one at index p covers 2**p periods
        self._can_double = True
        self.is_possible = self._add_first_propagator(min(max_samples, _MAX_SAMPLES))

    def advance(self, vectors: np.ndarray, first_period: int, count: int) -> tuple[np.ndarray, int]:
        """Evolve vectors (b, m) through up to `count` periods, from the start of `first_period`.

        Returns the vectors and the period that they have reached. It leaves out any last periods
        for which steps are quicker than a long series.
        """
        while self._can_double and count > _MAX_APPLICATIONS * self._longest_span:
            self._can_double = self._add_doubled_propagator()

        # `beats.frame` has the frequency at which each element rotates. Go into that frame, apply
        # the longest propagators that fit, and come back.
        frame_angles = self._beats.frame * self.period
        columns = (vectors * np.exp(-1j * first_period * frame_angles)).T
        now = first_period
        end = first_period + count
        for power in reversed(range(len(self._propagators))):
            is_quicker = self._series_cost(power) < 2**power * self._cost_of_stepping
            while is_quicker and now + 2**power <= end:
                phases = self._slow_generators * self.period * now
                columns = self._apply(self._propagators[power], phases, columns)
                now += 2**power
        return columns.T * np.exp(1j * now * frame_angles), now

    def _series_cost(self, power: int) -> int:
        """The multiplications for summing the series of one propagator."""
        return sum(coefficients.size for coefficients in self._propagators[power].series)

    @property
    def _longest_span(self) -> int:
        """The number of periods that the longest propagator covers."""
        return 2 ** (len(self._propagators) - 1)

    @property
    def _stored_bytes(self) -> int:
        total = 0
        for propagator in self._propagators:
            total += sum(coefficients.nbytes for coefficients in propagator.series)
        return total

    def _lattice(self, degree: int) -> Lattice:
        return lattice(len(self._slow_generators), degree)

    def _add_first_propagator(self, max_samples: float) -> bool:
        """Compute the propagator over one period by stepping. Returns whether that succeeded."""

        def probe_image(phases: np.ndarray) -> np.ndarray:
            return self._step_one_period(phases, self._probe)

        degree = self._sufficient_degree(probe_image, _MIN_DEGREE, max_samples)
        if degree is None:
            return False
        sample_points = self._lattice(degree).phases

        def images_on_lattice(columns: np.ndarray) -> np.ndarray:
            return np.array([self._step_one_period(phases, columns) for phases in sample_points])

        self._add_propagator(degree, sector_matrices(images_on_lattice, self._edges))
        return True

    def _add_doubled_propagator(self) -> bool:
        """Double the longest propagator. Returns whether it is worth trying to double it again."""
        longest = self._propagators[-1]
        phase_shift = self._slow_generators * self.period * self._longest_span

        def probe_image(phases: np.ndarray) -> np.ndarray:
            halfway = self._apply(longest, phases, self._probe)
            return self._apply(longest, phases + phase_shift, halfway)

        degree = self._sufficient_degree(probe_image, longest.degree, _MAX_SAMPLES)
        if degree is None:
            return False
        sample_points = self._lattice(degree).phases
        first_halves = longest.at(sample_points)
        second_halves = longest.at(sample_points + phase_shift)
        products = (
            second @ first for first, second in zip(first_halves, second_halves, strict=True)
        )
        self._add_propagator(degree, products)
        return self._stored_bytes < _MAX_BYTES

    def _add_propagator(self, degree: int, sector_samples: Iterable[np.ndarray]) -> None:
        """Store a propagator, given each sector's matrices at the points of the lattice."""
        grid = self._lattice(degree)
        series = [grid.series(samples) for samples in sector_samples]
        self._propagators.append(_Propagator(degree, grid, series))

    def _sufficient_degree(
        self, probe_image: Callable[[np.ndarray], np.ndarray], min_degree: int, max_samples: float
    ) -> int | None:
        """The lowest degree that suits the next propagator; None if that is not affordable.

        `probe_image(θ)` is that propagator at the phases θ, applied to the probe.
        """
        if len(self._slow_generators) == 0:
            return 0
        test_phases = _TEST_PHASES[: len(self._slow_generators)]
        exact = probe_image(test_phases)
        error_per_period = _SERIES_ERROR_FRACTION * self._error_rate * self.period
        period_count = 2 ** len(self._propagators)
        allowed_error = max(error_per_period, _ROUNDING_PER_PERIOD) * period_count
        bytes_per_sample = _BYTES_PER_NUMBER * (np.diff(self._edges) ** 2).sum()

        for degree in range(min_degree, _MAX_DEGREE + 1):
            grid = self._lattice(degree)
            sample_count = len(grid.phases)
            needed_bytes = self._stored_bytes + sample_count * bytes_per_sample
            if sample_count > max_samples or needed_bytes > _MAX_BYTES:
                return None
            series = grid.series(np.array([probe_image(phases) for phases in grid.phases]))
            interpolated = np.tensordot(grid.waves(test_phases), series, 1)
            if abs(interpolated - exact).max() <= allowed_error:
                return degree
        return None

    def _step_one_period(self, phases: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """U(θ) @ columns for one period, by Runge–Kutta steps. The columns have shape (m, k)."""
        # The beat of each term is `multiples @ generators`, with the fastest generator in column 0.
        # The other columns turn the phases θ into a phase for each term.
        slow_multiples = self._beats.multiples[:, 1:]
        stepper = with_phases(self.stepper, slow_multiples @ phases)
        ends = take_steps(stepper, self._steps_per_period, columns.T)
        into_frame = np.exp(-1j * self.period * self._beats.frame)
        return ends.T * into_frame[:, None]

    def _apply(
        self, propagator: _Propagator, phases: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """U(θ) @ columns, from the series of that propagator."""
        matrices = propagator.at(phases)
        images = [
            matrix @ columns[sector] for matrix, sector in zip(matrices, self._sectors, strict=True)
        ]
        return np.concatenate(images)


def period_of(block: Block, beats: Beats) -> float:
    """The period of the fastest generator. It is infinite if the block is zero."""
    if len(beats.generators):
        return 2 * math.pi / beats.generators[0]
    # If nothing beats, any time serves as the period, and a short one is cheap to step through.
    fastest_rate = block.fastest_oscillation() + block.norm()
    if fastest_rate == 0:
        return math.inf
    return 2 * math.pi / fastest_rate
