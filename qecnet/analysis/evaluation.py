"""Every number about a scheme: as a `Results` object, and as plain data that JSON can hold.

This is the way from `evaluate` to a solver:

1. `evaluate` calls `assess`, which builds the `Results` class of the scheme's kind of protection.
2. `Results` takes its fidelities from `scheme_fidelity`, and its lifetimes from a `Trajectory`.
3. Both get a `Dynamics` from `Scheme.dynamics`, and call its method `advance`.
4. `MasterEquation.advance` calls the solver. Pulsed cycles have a `Dynamics` of their own.

The fidelity, the lifetime and the cutoff check are computed at once. The slow parts (the
cross-check, the error budget, the sensitivities and the calibration sheet) are computed when they
are first read. The commands start them early in other processes, with `assess_in_parallel` and
`begin_slow_parts`.

A scheme's *protection* is its hardware together with the drives, tones or pulses that correct its
errors. Its *kind* is ideal drives, steady tones or a pulsed cycle. An *idle mode* is a storage mode
that holds the information with the drives off, or several that share it. The best one sets
*break-even*. A *mapper* is a function like `map`, which may use other processes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from qecnet.analysis.budget import BudgetEntry, begin_budget
from qecnet.analysis.calibration import CalibrationSheet, find_limits
from qecnet.analysis.channels import LogicalChannel
from qecnet.analysis.cross_checks import CrossCheck, cross_check
from qecnet.analysis.cutoffs import cutoff_check
from qecnet.analysis.drift_check import drift_check
from qecnet.analysis.error_bars import ErrorBars, error_bars
from qecnet.analysis.flip_calibration import flip_limits
from qecnet.analysis.flips import Flips
from qecnet.analysis.gates import GateFigures
from qecnet.analysis.lifetimes import (
    Lifetime,
    axis_times,
    decay_times,
    find_lifetime,
    revival_warnings,
)
from qecnet.analysis.parameter_sensitivities import Sensitivity, begin_sensitivities
from qecnet.analysis.sensitivity import with_amplitude_error
from qecnet.analysis.structure import code_facts
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import LimitError
from qecnet.objectives import (
    Objective,
    best_decoder,
    break_even,
    needs_of,
    scheme_fidelity,
)
from qecnet.objectives.fixed_decoders import misfit_warnings
from qecnet.objectives.scheme_values import value_under
from qecnet.parallel.interface import Mapper
from qecnet.protection.abilities import Costed, has_ability
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme
from qecnet.solvers.spectral.slow_qubit import SlowQubit
from qecnet.units import show_time

FORMAT_VERSION = 1  # of the data that `evaluate` returns
AMPLITUDE_ERROR = 0.05  # the relative error of the drives at which the fidelity is also reported

# The keys of the main figures in `Results.summary`, for the tables that list them.
HEADLINE_KEYS = ("fidelity", "break_even", "lifetime_us", "break_even_lifetime_us")
DECAY_KEYS = (
    "lifetime_ratio",
    "decay_times_us",
    "break_even_decay_times_us",
    "worst_axis_us",
    "break_even_worst_axis_us",
)

_MAX_COST = 2e8  # in the units of `Costed.estimated_cost`; this takes a few minutes

# Storage that keeps its state for so long, in µs, has practically no loss. Only small imperfections
# of the drives then limit a scheme, which is followed for no more than so many durations.
_LOSSLESS_LIFETIME = 1e9
_LOSSLESS_DURATIONS = 1e4

AxisTimes = tuple[float | None, float | None]  # a qubit's T₁ and T₂
DecayTimes = list[float | None]  # the shortest first; None for an axis that does not decay


class Results:
    """The numbers about one scheme. `assess` picks the subclass for its kind of protection.

    The attributes are computed at once. Each property is computed when it is first read, and may
    then add to `warnings`.

    Args:
        scheme: of any kind.
        objective: the fidelity to report, if not the scheme's `measure`.
        solver: for that fidelity, as for `evolve`.
        tolerance: of the solver; by default the protection's.

    Attributes:
        fidelity, break_even: at the scheme's duration, with and without protection.
        lifetime_us, break_even_lifetime_us: the times at which the logical axes shrink to 1/e, for
            the code and for the idle mode that lives longest. None if only a bound is known.
        flips: the bit-flip and the phase-flip time, if constant tones hold a qubit. Else None.
        cutoff_check: whether these figures depend on where the oscillators are truncated.
        drift_check: whether they depend on the nodes of the average over drift; None without any.
        warnings: sentences on why a number may not mean what it seems to.
        trajectory, unprotected: the evolutions of the scheme and of the idle mode that lives
            longest. They can be read at any time.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> results = analysis.Results(qubit)
        >>> round(results.budget["storage.loss"].fidelity_without, 6)
        1.0
    """

    curve_times: tuple[float, ...] = (1, 2, 4, 10, 20)  # as multiples of the duration

    def __init__(
        self,
        scheme: Scheme,
        objective: Objective | None = None,
        solver: str = "auto",
        tolerance: float | None = None,
    ) -> None:
        asked_gate = None if objective is None else needs_of(objective).target
        if asked_gate is not None:
            scheme = scheme.replace(target=asked_gate)
        self.scheme = scheme
        self._mapper: Mapper = map
        # If a slow part was started early, the function that waits for it is kept here.
        self._pending_cross_check: Callable[[], CrossCheck | None] | None = None
        self._pending_budget: Callable[[], dict[str, BudgetEntry]] | None = None
        self._pending_sensitivities: Callable[[], list[Sensitivity] | None] | None = None

        self.trajectory = Trajectory(scheme)
        self._idle_paths = [Trajectory(scheme.unprotected(words)) for words in scheme.references()]
        self.unprotected = self._idle_paths[0]  # until `_find_lifetimes` picks the best

        protection = scheme.protection
        self.warnings = protection.plausibility_warnings() + scheme.caveats()
        self.warnings += misfit_warnings(scheme)
        if scheme.decoder is not None:  # a named decoder decides which fidelity is reported
            objective = None
        self.fidelity, self.break_even = self._fidelities(objective, solver, tolerance)

        self._lifetimes: dict[Trajectory, Lifetime] = {}
        is_memory = scheme.target is None
        if is_memory and len(scheme.code) > 1:  # neither a gate nor a single state has a lifetime
            self._find_lifetimes()
        self.lifetime_us = self._lifetime(self.trajectory)
        self.break_even_lifetime_us = self._lifetime(self.unprotected)

        self._qubit = self._held_qubit() if is_memory else None
        self.flips = Flips.of(self._qubit, scheme) if self._qubit else None

        self.cutoff_check = cutoff_check(
            scheme,
            trajectory=self.trajectory,
            lifetime=self.lifetime_us,
            flip_times=self._flip_times,
        )
        self.warnings += self.cutoff_check.warnings()
        self.drift_check = drift_check(self.trajectory, self.lifetime_us)
        if self.drift_check:
            self.warnings += self.drift_check.warnings()

    # The subclass of a kind of protection may override the next methods.

    def _fidelities(
        self, objective: Objective | None, solver: str, tolerance: float | None
    ) -> tuple[float, float]:
        """The fidelity at the scheme's duration, and its break-even value."""
        fidelity = scheme_fidelity(self.scheme, objective, solver, tolerance)
        return fidelity, break_even(self.scheme, objective)

    def _fidelities_of_device(self) -> tuple[float, float]:
        """`_fidelities` for a kind that always decodes. It also sets `decoder`, the best one."""
        duration = self.scheme.duration
        self.decoder = best_decoder(self.trajectory.at(duration))
        self.warnings += self.decoder.warnings()
        fidelity = self.decoder.fidelity
        if self.scheme.has_fixed_decoder:
            fidelity = self.trajectory.fidelity(duration)
        return fidelity, self.break_even_at(duration)

    def _held_qubit(self) -> SlowQubit | None:
        """The qubit that constant tones stabilise, such as a cat, or None if there is none.

        Its decay times come from the eigenvalues of the master equation.
        """
        return None

    def _decay_times(self, path: Trajectory) -> DecayTimes | None:
        lifetime = self._lifetime(path)
        return decay_times(path, lifetime) if lifetime else None

    def _axis_times(self, path: Trajectory) -> AxisTimes:
        return axis_times(path, self._lifetime(path))

    def _find_lifetimes(self) -> None:
        """Find every lifetime, and take the idle mode that lives longest as `unprotected`."""
        for path in self._idle_paths:
            self._lifetimes[path] = find_lifetime(path.for_lifetime())
        self.unprotected = max(self._idle_paths, key=lambda path: self._lifetimes[path].time)

        longest = None
        if self._lifetimes[self.unprotected].time > _LOSSLESS_LIFETIME:
            longest = _LOSSLESS_DURATIONS * self.scheme.duration
        self._lifetimes[self.trajectory] = find_lifetime(self.trajectory.for_lifetime(), longest)

        self._warn_of_lifetime(self.trajectory, whose="the")
        self._warn_of_lifetime(self.unprotected, whose="the unprotected")

    def _warn_of_lifetime(self, path: Trajectory, whose: str) -> None:
        lifetime = self._lifetimes[path]
        self.warnings += revival_warnings(path.for_lifetime(), lifetime, whose)
        self.warnings += lifetime.warnings(whose)

    def _lifetime(self, path: Trajectory) -> float | None:
        lifetime = self._lifetimes.get(path)
        return lifetime.value if lifetime else None

    def _bounds(self, path: Trajectory) -> list[float | None] | None:
        lifetime = self._lifetimes.get(path)
        return lifetime.bounds if lifetime else None

    @property
    def lifetime_bounds_us(self) -> list[float | None] | None:
        """The lower and the upper bound on a lifetime that is None for being too long or short."""
        return self._bounds(self.trajectory)

    @property
    def _flip_times(self) -> DecayTimes | None:
        return self._qubit.times if self._qubit else None

    def break_even_at(self, time: float) -> float:
        """The fidelity of whichever idle mode does best at that `time`, in µs."""
        return max(path.fidelity(time) for path in self._idle_paths)

    @property
    def lifetime_ratio(self) -> float | None:
        """How many times as long the code lives as the best idle mode."""
        if self.lifetime_us and self.break_even_lifetime_us:
            return self.lifetime_us / self.break_even_lifetime_us
        return None

    @property
    def gain(self) -> float | None:
        """The `lifetime_ratio`. For ideal drives, it is the ratio of the decay rates instead."""
        return self.lifetime_ratio

    def gain_of(self, scheme: Scheme) -> float | None:
        """The `gain` of another `scheme`, for a kind that has its own definition of the gain.

        None, the default, tells the caller to use that scheme's lifetime ratio.
        """
        return None

    @cached_property
    def channel(self) -> LogicalChannel:
        """The logical channel at the scheme's duration, after its decoder."""
        return LogicalChannel.of(self.scheme, self.trajectory.at(self.scheme.duration))

    @cached_property
    def gate(self) -> GateFigures | None:
        """The leakage of its logical gate and the error of repetitions; None for a memory."""
        if self.scheme.target is None:
            return None
        figures = GateFigures.of(self.trajectory)
        self.warnings += figures.warnings()
        return figures

    @property
    def decoded_fidelity(self) -> float:
        """For a device, the fidelity after the best decoder. A gate only ever has its own."""
        return self.decoder.fidelity if self.scheme.target is None else self.fidelity

    @cached_property
    def error_bars(self) -> ErrorBars | None:
        """The errors of the figures, if the scheme's inputs have any."""
        if not self.scheme.uncertainty:
            return None
        bars = error_bars(self, self.scheme.uncertainty)
        self.warnings += bars.warnings
        return bars

    @cached_property
    def decay_times_us(self) -> DecayTimes | None:
        """The decay time of each logical axis, the shortest first; None for one without decay."""
        if self._qubit:
            return self._qubit.decay_times
        return self._decay_times(self.trajectory)

    @cached_property
    def break_even_decay_times_us(self) -> DecayTimes | None:
        """The decay times of the idle mode that lives longest."""
        return self._decay_times(self.unprotected)

    @property
    def worst_axis_us(self) -> float | None:
        """The shortest of the decay times."""
        return self.decay_times_us[0] if self.decay_times_us else None

    @cached_property
    def break_even_worst_axis_us(self) -> float | None:
        """The shortest decay time of the idle mode in which that time is longest."""
        of_each_mode = [self._decay_times(path) for path in self._idle_paths]
        shortest_times = []
        for times in of_each_mode:
            if not times or not times[0]:
                return None
            shortest_times.append(times[0])
        return max(shortest_times)

    @cached_property
    def axis_times(self) -> tuple[AxisTimes, AxisTimes]:
        """A qubit's logical T₁ and T₂ in µs, and those of the unprotected storage."""
        return self._axis_times(self.trajectory), self._axis_times(self.unprotected)

    @cached_property
    def cross_check(self) -> CrossCheck | None:
        """The fidelity by an independent method, if the protection has one."""
        wait = self._pending_cross_check
        self._pending_cross_check = None
        check = wait() if wait else cross_check(self.scheme)
        if check:
            self.warnings += check.warnings()
        return check

    @cached_property
    def budget(self) -> dict[str, BudgetEntry]:
        """The scheme without each source of error, the worst first."""
        wait = self._pending_budget or self._begin_budget()
        self._pending_budget = None
        return wait()

    @cached_property
    def sensitivities(self) -> list[Sensitivity] | None:
        """What 10% more of each parameter does to the lifetime, the largest change first."""
        wait = self._pending_sensitivities or self._begin_sensitivities()
        self._pending_sensitivities = None
        return wait()

    @cached_property
    def calibration(self) -> CalibrationSheet | None:
        """How far each tone may be off, if the scheme has any."""
        if self.flips:
            return flip_limits(self.scheme, self._mapper)
        lifetime = self._affordable_lifetime
        if not lifetime:
            return None
        return find_limits(self.scheme, lifetime, self._mapper)

    @cached_property
    def _affordable_lifetime(self) -> float | None:
        """The lifetime, or None with a warning if many solves up to it would take too long."""
        protection = self.scheme.protection
        if not self.lifetime_us or not has_ability(protection, Costed):
            return self.lifetime_us
        node_count = self.drift_check.nodes if self.drift_check else 1
        if node_count * protection.estimated_cost(self.lifetime_us) < _MAX_COST:
            return self.lifetime_us
        self.warnings.append(
            "the budget's lifetimes, the sensitivities and the calibration sheet would take many "
            "minutes: ask error_budget, parameter_sensitivity or calibration_sheet of "
            "qecnet.analysis"
        )
        return None

    def _begin_budget(self) -> Callable[[], dict[str, BudgetEntry]]:
        return begin_budget(
            self.scheme, self._affordable_lifetime, self._qubit, self._mapper, self.warnings.append
        )

    def _begin_sensitivities(self) -> Callable[[], list[Sensitivity] | None]:
        lifetime = self._affordable_lifetime
        if not lifetime:
            return lambda: None
        return begin_sensitivities(
            self.scheme, lifetime, self._flip_times, self._mapper, self.warnings.append
        )

    def summary(self) -> dict[str, Any]:
        """The main figures and their checks.

        Returns:
            The keys that `evaluate` shares with a run's `summary.json`.
        """
        bars = self.error_bars  # read first, so that its warnings come first
        summary: dict[str, Any] = {
            "fidelity": self.fidelity,
            "break_even": self.break_even,
            "decoder": self.scheme.decoder_name,
            "lifetime_us": self.lifetime_us,
            "break_even_lifetime_us": self.break_even_lifetime_us,
            "lifetime_bounds_us": self.lifetime_bounds_us,
            "break_even_lifetime_bounds_us": self._bounds(self.unprotected),
            "lifetime_ratio": self.lifetime_ratio,
            "decay_times_us": self.decay_times_us,
            "break_even_decay_times_us": self.break_even_decay_times_us,
            "worst_axis_us": self.worst_axis_us,
            "break_even_worst_axis_us": self.break_even_worst_axis_us,
        }
        if self.gate:
            summary["gate"] = self.gate._asdict()
            summary["transfer_matrix"] = self.channel.transfer_matrix().tolist()
        if self.flips:
            summary["flips"] = self.flips._asdict()
        if bars:
            summary |= bars.as_data()
        summary["cutoff_check"] = self.cutoff_check.as_data()
        if self.drift_check:
            summary["drift_check"] = self.drift_check._asdict()
        summary["warnings"] = self.warnings
        return summary

    def as_data(self, budget: bool = True) -> dict[str, Any]:
        """All the results as plain data.

        Args:
            budget: as for `evaluate`.

        Returns:
            What `evaluate` returns.
        """
        scheme = self.scheme
        (logical_t1, logical_t2), (break_even_t1, break_even_t2) = self.axis_times
        data = {
            "format_version": FORMAT_VERSION,
            **self.summary(),
            "gain": self.gain,
            "logical_t1_us": logical_t1,
            "logical_t2_us": logical_t2,
            "break_even_t1_us": break_even_t1,
            "break_even_t2_us": break_even_t2,
            "duration": scheme.duration,
            "dims": list(scheme.dims),
            "storage": list(scheme.storage),
            "modes": scheme.mode_names(),
            "curve": self._curve_data(),
            "transfer_matrix": self.channel.transfer_matrix().tolist(),
            **code_facts(scheme),
            "cross_check": self.cross_check._asdict() if self.cross_check else None,
            "sensitivity": {
                "amplitude_error": AMPLITUDE_ERROR,
                "common_error_fidelity": self._amplitude_error_fidelity,
            },
            "origin": scheme.origin,
            "budget": None,
            "leverage": None,  # the released key of the sensitivities
            "calibration": None,
        }
        if budget:
            data["budget"] = {name: entry.as_data() for name, entry in self.budget.items()}
            if self.sensitivities is not None:
                data["leverage"] = [row.as_data() for row in self.sensitivities]
            if self.calibration:
                data["calibration"] = self.calibration.as_data()
        # The warnings are copied last, because reading the properties above may have added some.
        data["warnings"] = list(self.warnings)
        return data

    def _curve_data(self) -> dict[str, list[float]]:
        curve: dict[str, list[float]] = {"times": [], "fidelity": [], "break_even": []}
        for factor in self.curve_times:
            time = self.scheme.duration * factor
            try:
                fidelity = self.trajectory.fidelity(time)
                unprotected = self.break_even_at(time)
            except LimitError as error:
                self.warnings.append(f"the curve ends before {show_time(time)}: {error}")
                break
            curve["times"].append(time)
            curve["fidelity"].append(fidelity)
            curve["break_even"].append(unprotected)
        return curve

    @cached_property
    def _amplitude_error_fidelity(self) -> float:
        """The lower of the fidelities with all drives too weak, and with all too strong."""
        duration = self.scheme.duration
        own_caveats = self.scheme.protection.caveats(duration)
        fidelities = []
        for error in (-AMPLITUDE_ERROR, AMPLITUDE_ERROR):
            miscalibrated = with_amplitude_error(self.scheme, error)
            fidelities.append(float(value_under(miscalibrated.dynamics(), miscalibrated, None)))
            for caveat in miscalibrated.protection.caveats(duration):
                if caveat not in own_caveats:
                    self.warnings.append(f"with the amplitudes off by {error:+.0%}, {caveat}")
        return min(fidelities)


def evaluate(scheme: Scheme, budget: bool = True) -> dict[str, Any]:
    """The numbers about a scheme, as plain data that JSON can hold.

    Args:
        scheme: the scheme.
        budget: whether to compute the error budget, the parameter sensitivities and the calibration
            sheet, which take longest. Otherwise they are None.

    Returns:
        A dictionary whose keys the manual explains. Rates are in 1/µs or rad/µs, and times in µs.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> results = analysis.evaluate(qubit, budget=False)
        >>> round(results["logical_t1_us"], 6), round(results["logical_t2_us"], 6)
        (1.0, 2.0)
    """
    return assess(scheme).as_data(budget)


def assess(
    scheme: Scheme,
    objective: Objective | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
) -> Results:
    """The numbers about a scheme, as an object that computes the slow ones on demand.

    Args:
        scheme: the scheme.
        objective: the fidelity to report, if not the scheme's `measure`. A `Gate` becomes the
            scheme's target. A device ignores any other.
        solver: for that fidelity, as for `evolve`.
        tolerance: of the solver; by default the protection's.

    Returns:
        `Results`, of the subclass that belongs to the scheme's kind of protection.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> results = analysis.assess(qubit)
        >>> round(results.fidelity, 5), round(results.lifetime_us, 1)
        (0.96788, 1.6)
    """
    # The built-in subclasses are `DriveResults`, `ToneResults` and `CycleResults`, in the packages
    # `qecnet.drives`, `qecnet.tones` and `qecnet.cycles`.
    results_class: type[Results] = kind_of(scheme.protection).results or Results
    return results_class(scheme, objective, solver, tolerance)


def assess_in_parallel(scheme: Scheme, mapper: Mapper) -> Results:
    """Like `assess`, but the slow parts run through a `mapper`, which may use other processes."""
    # The cross-check needs no other result, so it can start before everything else.
    checks = iter(mapper(cross_check, [scheme]))
    results = assess(scheme)
    results._mapper = mapper
    results._pending_cross_check = lambda: next(checks)
    return results


def begin_slow_parts(results: Results, sensitivities: bool) -> None:
    """Start the budget, and perhaps the sensitivities, so that other processes have work."""
    if sensitivities:
        results._pending_sensitivities = results._begin_sensitivities()
    results._pending_budget = results._begin_budget()
