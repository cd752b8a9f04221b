"""What a laboratory measures: the logical expectation values against time, and the syndromes.

Each *start* is a logical state that is encoded perfectly, evolved, decoded, and then measured. The
evolution is linear, so all starts follow from the d² operators |ψᵢ⟩⟨ψⱼ| of the code words.

*Post-selection* keeps only the shots in which some measurements of a cycle always reported a given
outcome. The evolved states then lose trace. That trace is the share of the shots that is *kept*,
and the expectation values and the probabilities of outcomes refer to those shots.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.channels import channel_after_decoder
from qecnet.analysis.logical_states import observables, start_states
from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays
from qecnet.objectives.fixed_decoders import decoding_of
from qecnet.protection import Dynamics
from qecnet.protection.abilities import has_ability
from qecnet.protection.evolution import hermitian_states, outer_products
from qecnet.protection.measuring import CountingDynamics, Counts, CountsOutcomes
from qecnet.scheme import Scheme
from qecnet.slow_noise import DriftingDynamics
from qecnet.slow_noise.hopping import Joinable

DEFAULT_POINTS = 101  # for a scheme that can be read out at any time

# A start whose share of the kept shots is below this is lost in the rounding errors of the others.
_MIN_RESOLVED_SHARE = 1e-10

Keep = Mapping[int | str, int]  # the only outcome that is kept, by the step that measures it
Row = dict[str, float | int | str | None]


@dataclass(frozen=True, eq=False)
class LogicalTrace:
    """The prediction for s starts at t times.

    Attributes:
        decoder: the name of the decoder that was used.
        word_count: the number of code words.
        times: in µs, shape (t,).
        starts: the names of the logical states, such as "y+".
        values: the expectation value of each observable by its name, such as "y"; shape (t, s).
            It is NaN where no shot is kept.
        kept: the share of the shots that post-selection keeps, shape (t, s).
        outcomes: for each step that measures, the probability of each outcome among the shots
            that were kept until then; shape (cycles, s, outcomes). The key is the step's label.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 1.0, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> trace = analysis.logical_trace(qubit, times=[0, 1])
        >>> trace.curve("x+", "x").round(4).tolist()  # exp(−t/2)
        [1.0, 0.6065]
    """

    decoder: str
    word_count: int
    times: np.ndarray
    starts: tuple[str, ...]
    values: dict[str, np.ndarray]
    kept: np.ndarray
    outcomes: dict[str, np.ndarray]

    def curve(self, start: str, observable: str) -> np.ndarray:
        """One expectation value at each time, for a `start` and an `observable` by their names."""
        if start not in self.starts:
            raise InputError(f"the start {start!r} is not one of {', '.join(self.starts)}")
        if observable not in self.values:
            raise InputError(
                f"the observable {observable!r} is not one of {', '.join(self.values)}"
            )
        return self.values[observable][:, self.starts.index(start)]

    def rows(self) -> list[Row]:
        """The rows of `trace.csv`."""
        rows = []
        for time_index, start_index in np.ndindex(self.kept.shape):
            row: Row = {"time_us": _cell(self.times[time_index]), "start": self.starts[start_index]}
            for name, values in self.values.items():
                row[name] = _cell(values[time_index, start_index])
            row["kept"] = _cell(self.kept[time_index, start_index])
            rows.append(row)
        return rows

    def outcome_rows(self) -> list[Row]:
        """The rows of `outcomes.csv`. Cycles are counted from 1."""
        cycle_count = max((len(each) for each in self.outcomes.values()), default=0)
        rows: list[Row] = []
        for cycle, step in itertools.product(range(cycle_count), self.outcomes):
            probabilities = self.outcomes[step][cycle]
            for start_index, outcome in np.ndindex(probabilities.shape):
                rows.append(
                    {
                        "cycle": cycle + 1,
                        "step": step,
                        "start": self.starts[start_index],
                        "outcome": outcome,
                        "probability": _cell(probabilities[start_index, outcome]),
                    }
                )
        return rows

    def warnings(self) -> list[str]:
        """A warning if post-selection leaves nothing of some starts."""
        is_lost = np.isnan(next(iter(self.values.values())))
        if not is_lost.any():
            return []
        first_time = self.times[is_lost.any(axis=1)][0]
        lost_starts = ", ".join(np.array(self.starts)[is_lost.any(axis=0)])
        return [
            f"from {first_time:.4g} µs on, too few shots are kept to give values for {lost_starts}"
        ]


def _cell(value: float | np.ndarray) -> float | None:
    """A number without its rounding noise, or None for an empty cell."""
    if np.isnan(value):
        return None
    return float(f"{value:.12g}")


def logical_trace(
    scheme: Scheme,
    times: ArrayLike | None = None,
    keep: Keep | None = None,
    progress: Callable[[int], None] | None = None,
) -> LogicalTrace:
    """Follow each logical start state through a scheme and its decoder.

    Args:
        scheme: of any kind. Set its `decoder` to the one that the laboratory uses.
        times: sorted times in µs. By default they run from 0 to the duration, with one at the end
            of each cycle. Outcomes are counted if no cycle is left out, or if `keep` is given.
        keep: post-selection. {4: 0} keeps the shots in which step 4 always reported 0.
        progress: it is called with the number of times that are done.

    Returns:
        The expectation values, the share of the shots that is kept, and the outcomes.

    Example:
        A readout of the qubit's level discards the half of the shots that are found in |1⟩.

        >>> from qecnet import Device, Mode, Scheme, analysis
        >>> from qecnet.cycles import Cycle, Measure, RepeatedCycle, Wait
        >>> cycle = Cycle(Device([Mode("q", 2, 30000.0)]), [Wait(1.0), Measure("q")])
        >>> scheme = Scheme.of(RepeatedCycle(cycle), 2.0, [[1, 0], [0, 1]], decoder="words")
        >>> trace = analysis.logical_trace(scheme, keep={1: 0})
        >>> trace.kept[:, 0].round(6).tolist(), trace.curve("x+", "z").round(6).tolist()
        ([1.0, 0.5, 0.5], [0.0, 1.0, 1.0])
    """
    starts = start_states(len(scheme.code))
    operators = observables(len(scheme.code))
    dynamics = scheme.dynamics()
    if times is None:
        times = default_times(scheme, dynamics)
    asked_times = arrays.to_times(times).tolist()
    # Counting the outcomes rules out skipping cycles, which is no loss if all are asked for.
    longest_gap = np.diff([0.0, *asked_times]).max()
    has_every_cycle = longest_gap < 1.5 * dynamics.stride
    if keep or (has_every_cycle and has_ability(scheme.protection, CountsOutcomes)):
        dynamics = _counting_dynamics(scheme, dynamics, keep or {}, asked_times[-1])

    kets = np.array(list(starts.values()))
    decoded_states = []
    kept = []
    for channel, scale in _channels(scheme, dynamics, asked_times):
        states = np.einsum("si,sj,ijkl->skl", kets, kets.conj(), channel)
        shares = np.einsum("skk->s", states).real
        normalisation = 1 / _resolved(shares)
        decoded_states.append(states * normalisation[:, None, None])
        kept.append(scale * shares.clip(min=0))
        if progress:
            progress(len(kept))

    values = {
        name: np.einsum("lk,tskl->ts", operator, np.array(decoded_states)).real
        for name, operator in operators.items()
    }
    outcomes = {}
    if isinstance(dynamics, CountingDynamics):
        outcomes = _outcome_probabilities(dynamics.counts, kets)
    # Without post-selection, a share differs from 1 only by the solver's error.
    kept_shares = np.array(kept) if keep else np.ones_like(kept)
    true_times = np.array([dynamics.true_time(time) for time in asked_times])
    return LogicalTrace(
        scheme.decoder_name,
        len(scheme.code),
        true_times,
        tuple(starts),
        values,
        kept_shares,
        outcomes,
    )


def default_times(scheme: Scheme, dynamics: Dynamics, points: int = DEFAULT_POINTS) -> np.ndarray:
    """Times from 0 to the duration: the end of each cycle, or else equally spaced `points`."""
    if is_read_by_cycle(scheme, dynamics):
        points = 1 + round(scheme.duration / dynamics.stride)
    return np.linspace(0, scheme.duration, points)


def is_read_by_cycle(scheme: Scheme, dynamics: Dynamics) -> bool:
    """Whether a scheme, with its `dynamics`, can be read out only at the ends of its cycles."""
    # The schedule of ideal drives has a period too, but can be followed within it.
    return bool(dynamics.stride) and not scheme.protection.is_explicit


def _counting_dynamics(scheme: Scheme, plain: Dynamics, keep: Keep, last_time: float) -> Dynamics:
    """Dynamics that count outcomes up to the `last_time`, in place of the scheme's `plain` ones."""
    if not has_ability(scheme.protection, CountsOutcomes):
        raise InputError("keep selects the outcome of a measurement, and this scheme makes none")
    by_label = {str(step): outcome for step, outcome in keep.items()}
    counting = scheme.protection.counting_dynamics(scheme.duration, by_label)
    if not isinstance(plain, DriftingDynamics) or last_time == 0:
        return counting
    if plain.has_closed_forms:  # nothing is played then, and so nothing is measured
        return plain
    if not has_ability(counting, Joinable):
        raise InputError("this kind of protection cannot count its outcomes under drift")

    path = plain.path(hermitian_states(torch.from_numpy(scheme.code)))
    if keep:  # post-selection favours some values of the drift, which takes more nodes to resolve
        path = path.refined_at(last_time)
    nodes, hops = path.side_by_side(last_time)
    return counting.joined(nodes, hops)


def _channels(
    scheme: Scheme, dynamics: Dynamics, times: list[float]
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield the decoded channel at each time, and the factor by which it must be multiplied.

    The factor is kept apart because post-selection shrinks the states exponentially, while the
    solvers' tolerances are meant for states of size 1.
    """
    code = torch.from_numpy(scheme.code)
    decode = decoding_of(scheme)
    path = dynamics.path(hermitian_states(code))
    for time in times:
        evolution = decode(dynamics.observe(code, path.at(time), scheme.dims, time))
        scale = dynamics.scale if isinstance(dynamics, CountingDynamics) else 1.0
        yield channel_after_decoder(scheme, evolution).numpy(), scale


def _resolved(shares: np.ndarray) -> np.ndarray:
    """Replace each share that is too small to divide by with NaN."""
    return np.where(shares > _MIN_RESOLVED_SHARE, shares, np.nan)


def _outcome_probabilities(
    counts: list[dict[str, Counts]], kets: np.ndarray
) -> dict[str, np.ndarray]:
    """The probabilities of each measurement's outcomes, shape (cycles, starts, outcomes)."""
    if not counts:
        return {}
    outcomes = {}
    for step in counts[0]:
        reported = torch.stack([of_cycle[step].reported for of_cycle in counts])
        remaining = torch.stack([of_cycle[step].remaining for of_cycle in counts])
        weights = _for_each_start(reported, kets).clip(min=0)
        totals = _resolved(_for_each_start(remaining, kets))
        outcomes[step] = weights.transpose(0, 2, 1) / totals[:, :, None]
    return outcomes


def _for_each_start(traces: Tensor, kets: np.ndarray) -> np.ndarray:
    """Convert traces of the d² `hermitian_states` (the last axis) to those of the starts."""
    # `outer_products` is linear and takes matrices, so each trace becomes a complex 1×1 matrix.
    as_matrices = traces[..., None, None] + 0j
    of_word_pairs = outer_products(as_matrices)[..., 0, 0].numpy()
    return np.einsum("si,sj,...ij->...s", kets, kets.conj(), of_word_pairs).real
