"""The rounds of a search: many cheap starts, ever fewer survivors, and a ranking of the last few.

The method is successive halving (Jamieson and Talwalkar, "Non-stochastic best arm identification
and hyperparameter optimization", AISTATS 2016), with these rounds:

1. Starts: many random candidates are trained briefly on the cheap problem.
2. Survivors: a quarter of them are trained further.
3. Generations: copies of the best are perturbed at random, and trained again.
4. Finalists: a few are trained on the full problem.
5. Winners: the best finalists are trained for longer.

Two things are optional. The whole search may first run with narrower controls, whose winners then
join the finalists. And a middle round, at an intermediate cutoff before round 4, may replace
round 5.

Terms used here:

- The *cheap* problem has fewer levels and a looser tolerance than the *full* one, the user's own.
- A `Task` is one short training run, and a `Candidate` is its result. `candidate.start` names its
  lineage: the random start, or the perturbation, from which it was trained on.
- `candidate.kind` says how that lineage began, such as "sparse" or "perturbed". It is unrelated to
  `model.kind`, which is the kind of protection: ideal drives, tones or a cycle.
- The `Journal` runs a round's tasks and saves their results. `journal.run` leaves out tasks that
  fail. `journal.require` does too, but raises an error if all of them fail.
- `problem.matcher` decides which candidates have the same code.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from qecnet.errors import InputError
from qecnet.inputs import PathLike, arrays, limits
from qecnet.model import AQECModel
from qecnet.objectives import needs_of
from qecnet.parallel.pools import Pool, open_pool
from qecnet.solvers.threads import one_thread
from qecnet.training.search.customised import CustomisedSearch, stock_version
from qecnet.training.search.flips import FlipSearch
from qecnet.training.search.journal import Journal, Progress, settings_for_resuming
from qecnet.training.search.leaderboard import CodeMatcher, Entry, ranked
from qecnet.training.search.problem import SearchProblem
from qecnet.training.search.settings import SearchSettings
from qecnet.training.search.tasks import Candidate, Task

if TYPE_CHECKING:
    from distributed import Client

_STARTS_PER_SURVIVOR = 4
_PARENTS_PER_GENERATION = 4
_WINNER_EVALUATIONS_FACTOR = 3  # times those of a finalist
_LIFETIME_EVALUATIONS_FACTOR = 5  # the same for a lifetime, which converges more slowly
_MAX_FINALISTS_UNDER_ERRORS = 2  # Rounds with miscalibration are expensive.

# The middle round's tolerance is that of the cheap rounds, divided by this.
_MIDDLE_TOLERANCE_RATIO = 100

_MAX_INHERITED = 2  # the number of winners taken over from the search with narrower controls
# Such a winner goes on only if the wider search's best infidelity exceeds this fraction of its own.
_OUTDONE_INFIDELITY_RATIO = 0.9

# A candidate is ranked by a cautious value, which on a device is also checked with more levels. The
# leaderboard shows the fidelity of its finished scheme. If that is higher by more than this, the
# code owes its fidelity to the cutoff, and it is left out unless it is the winner.
_MAX_CUTOFF_GAIN = 2e-3


@dataclass
class SearchResult:
    """What a search found.

    Attributes:
        leaderboard: the distinct codes, best first.
        evaluations: the number of gradient evaluations in all rounds.
        failures: the tasks that failed every attempt, with the reason.
        candidates: the result of every task.
        can_polish: whether the winner gains from a few more steps of the trainer.
    """

    leaderboard: list[Entry]
    evaluations: int
    failures: dict[str, str]
    candidates: list[Candidate] = field(repr=False)
    can_polish: bool = True


def search(
    model: AQECModel,
    settings: SearchSettings | None = None,
    *,
    seed: int = 0,
    workers: int | None = None,
    dask: "str | Client | None" = None,
    pool: Pool | None = None,
    folder: PathLike | None = None,
    resume: bool = False,
    progress: Progress | None = None,
    **changes: Any,
) -> SearchResult:
    """Search for the best parameters of `model`, and leave it at the best that were found.

    Frozen parts of the model stay as they are. The result depends on `seed`, and not on where or
    in how many processes the tasks run. A model with hooks, networks or a subclass's own methods
    is searched by its own `fidelity`, at its full cutoff in every round.

    Args:
        model: the problem. Its present values matter only where they are frozen.
        settings: the rounds. `changes` set single ones, as in `search(model, starts=40)`.
        seed: the seed of all random draws.
        workers: the number of processes, by default one for each core.
        dask: a Dask scheduler's address, or a `Client`, to run on instead.
        pool: any other place to run on. It is left open.
        folder: where each finished task is saved.
        resume: whether to reuse the tasks in `folder`.
        progress: called with the round, the tasks done and to do, and the best fidelity.

    Returns:
        The distinct codes that were found, best first, and the result of every task.

    Example:
        >>> from qecnet import AQECModel, oscillator_with_ancilla
        >>> from qecnet.training.search import search
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> brief = {"start_evaluations": 5, "survivor_evaluations": 5, "final_evaluations": 5}
        >>> result = search(model, starts=2, generations=0, workers=1, **brief)
        >>> abs(result.leaderboard[0].fidelity - model.fidelity().item()) < 1e-6
        True
    """
    settings = replace(settings or SearchSettings(), **changes)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("nothing to search for: every parameter is frozen")
    if resume and folder is not None:
        settings = settings_for_resuming(settings, folder)
    problem = _problem_for(model, settings, arrays.to_count(seed, "seed", least=0))

    with one_thread(), _pool_to_use(pool, workers, dask) as pool_in_use:
        journal = Journal(problem, pool_in_use, folder, resume, progress)
        leaders = _run_all_rounds(journal, resume)
        leaderboard = _make_leaderboard(problem, leaders, journal.candidates)
    leaders[0].apply_to(model)
    return SearchResult(
        leaderboard=leaderboard,
        evaluations=sum(candidate.evaluations for candidate in journal.candidates),
        failures=journal.failures,
        candidates=journal.candidates,
        can_polish=problem.can_polish,
    )


@contextmanager
def _pool_to_use(
    given: Pool | None, workers: int | None, dask: "str | Client | None"
) -> Iterator[Pool]:
    """The caller's pool, which is left open; or else a new one, which is closed afterwards."""
    if given:
        yield given
    else:
        with closing(open_pool(workers, dask)) as opened:
            yield opened


def _problem_for(model: AQECModel, settings: SearchSettings, seed: int) -> SearchProblem:
    if model.is_customised:
        # The starting points come from a search of the same model without the user's changes.
        unchanged_problem = _stock_problem(stock_version(model), settings, seed)
        return CustomisedSearch(model, settings, seed, proposer=unchanged_problem)
    return _stock_problem(model, settings, seed)


def _stock_problem(model: AQECModel, settings: SearchSettings, seed: int) -> SearchProblem:
    """The problem for a model that the user has not customised."""
    scores_flip_times = needs_of(model.objective).reads_rates
    if scores_flip_times:
        return FlipSearch(model, settings, seed)
    make_problem = model.kind.search or SearchProblem
    return cast(SearchProblem, make_problem(model, settings, seed))


def _run_all_rounds(journal: Journal, resume: bool) -> list[Candidate]:
    """Run a whole search. Returns the leaders: the best candidate of each code, best first."""
    inherited = _run_narrower_search(journal, resume)
    population = _run_cheap_rounds(journal)
    finals = _run_full_rounds(journal, population, inherited)
    return [group[0] for group in journal.problem.matcher.groups(finals)]


def _run_narrower_search(journal: Journal, resume: bool) -> list[Candidate]:
    """Run the same search with fewer controls, and return its winners as candidates of this one."""
    problem = journal.problem
    if not problem.settings.narrower:
        return []
    narrower = problem.narrower()
    if narrower is None:
        return []
    narrow_problem, kept_controls = narrower

    def report_progress(label: str, done: int, total: int, best_fidelity: float) -> None:
        if journal.progress:
            journal.progress(f"narrower {label}", done, total, best_fidelity)

    folder = journal.folder / "narrower" if journal.folder else None
    narrow_journal = Journal(narrow_problem, journal.pool, folder, resume, report_progress)
    leaders = _run_all_rounds(narrow_journal, resume)

    winners = []
    for leader in leaders[:_MAX_INHERITED]:
        amplitudes = np.zeros(problem.model.amplitudes.raw.shape)
        amplitudes[kept_controls] = leader.amplitudes
        name = f"narrower-{leader.start}"
        winners.append(replace(leader, name=name, start=name, amplitudes=amplitudes, evaluations=0))
    if winners:  # The first winner carries the cost of the whole narrower search.
        winners[0].evaluations = sum(each.evaluations for each in narrow_journal.candidates)
    journal.candidates += winners
    for name, reason in narrow_journal.failures.items():
        journal.failures[f"narrower-{name}"] = reason
    return winners


def _run_cheap_rounds(journal: Journal) -> list[Candidate]:
    """Run rounds 1 to 3. Returns the survivors and all their perturbed copies."""
    settings = journal.problem.settings
    start_tasks = []
    for index in range(settings.starts):
        kind = settings.kinds[index % len(settings.kinds)]
        start_tasks.append(Task(f"start-{index:04}", settings.start_evaluations, kind))
    starts = journal.require("starts", start_tasks)

    survivor_count = math.ceil(settings.starts / _STARTS_PER_SURVIVOR)
    survivors = _select(journal.problem.matcher, starts, survivor_count)
    population = _train_further(journal, "survivors", survivors, settings.survivor_evaluations)
    for generation in range(1, settings.generations + 1):
        population += _run_generation(journal, generation, population)
    return population


def _run_generation(
    journal: Journal, generation: int, population: list[Candidate]
) -> list[Candidate]:
    """Train perturbed copies of the best few candidates, which take turns as the parent."""
    settings = journal.problem.settings
    parents = _select(journal.problem.matcher, population, _PARENTS_PER_GENERATION)
    tasks = []
    for index in range(math.ceil(settings.perturbations * settings.starts)):
        parent = parents[index % len(parents)]
        # The parent's own ancestors are left out, so that names do not grow with each generation.
        parent_name, _, _ = parent.start.partition("-of-")
        name = f"perturbed-{generation}-{index:04}-of-{parent_name}"
        tasks.append(Task(name, settings.survivor_evaluations, "perturbed", parent))
    return journal.run(f"generation {generation}", tasks)


def _run_full_rounds(
    journal: Journal, population: list[Candidate], inherited: list[Candidate]
) -> list[Candidate]:
    """Run rounds 4 and 5, or the middle round and round 4. Returns the candidates to rank.

    Args:
        journal: runs the tasks.
        population: the results of the cheap rounds.
        inherited: the winners of the search with narrower controls.
    """
    problem = journal.problem
    settings = problem.settings
    finalist_count = settings.finalists
    if problem.draws_errors:  # The full rounds average over random miscalibrations.
        finalist_count = min(finalist_count, _MAX_FINALISTS_UNDER_ERRORS)
    finalists = _select(problem.matcher, population, finalist_count)

    # An inherited winner can be dropped as hopeless only if its value compares with the others'.
    rounds_share_objective = problem.is_plain
    inherited_finalists = inherited
    if rounds_share_objective:
        inherited_finalists = [each for each in inherited if _can_compete(each, finalists[0])]

    winner_count = settings.winners
    middle_journal = _journal_at_middle_cutoff(journal)
    if middle_journal is not None:
        finalists = _run_middle_round(middle_journal, finalists)
        winner_count = 0  # The middle round replaces round 5, which then has no tasks.

    tasks = [_final_task(parent, settings, gains_controls=True) for parent in inherited_finalists]
    tasks += [_final_task(parent, settings, gains_controls=False) for parent in finalists]
    finals = ranked(journal.require("finalists", tasks))

    if problem.seeks_lifetime and inherited and not problem.draws_errors:
        parents = _with_an_heir(finals, inherited, winner_count)
        evaluations = _LIFETIME_EVALUATIONS_FACTOR * settings.final_evaluations
        winners = _train_further(journal, "long winners", parents, evaluations, full=True)
    else:
        evaluations = _WINNER_EVALUATIONS_FACTOR * settings.final_evaluations
        winners = _train_further(journal, "winners", finals[:winner_count], evaluations, full=True)

    if not problem.keeps_finalists:
        # Each winner replaces the finalist from which it was trained.
        return winners + finals[winner_count:]

    # Further training can end below where it began, if it draws random miscalibrations or evaluates
    # a lifetime at a later time. So the earlier results are ranked beside the winners.
    to_rank = winners + finals
    # The narrower search ignored miscalibration, so its values compare only if there is none.
    if not problem.draws_errors:
        to_rank += inherited
    return to_rank


def _with_an_heir(
    finals: list[Candidate], inherited: list[Candidate], count: int
) -> list[Candidate]:
    """The best `count` of the ranked `finals`, with one place reserved for an heir.

    An *heir* descends from a winner of the narrower search, so it has only just gained its wider
    controls. It is often behind in round 4, and far ahead after round 5. If there is only one
    place, it goes to the best candidate.
    """
    lineages = {candidate.start for candidate in inherited}
    heirs = [candidate for candidate in finals if candidate.start in lineages]
    chosen = finals[:count]
    has_chosen_an_heir = any(candidate.start in lineages for candidate in chosen)
    if count > 1 and heirs and not has_chosen_an_heir:
        chosen[-1] = heirs[0]
    return chosen


def _can_compete(candidate: Candidate, best: Candidate) -> bool:
    """Whether the `candidate` is better than the `best`, or only a little worse."""
    best_infidelity = 1 - best.fidelity
    own_infidelity = 1 - candidate.fidelity
    return best_infidelity > _OUTDONE_INFIDELITY_RATIO * own_infidelity


def _final_task(parent: Candidate, settings: SearchSettings, gains_controls: bool) -> Task:
    """A task of round 4. With `gains_controls`, the parent comes from the narrower search."""
    name = f"{parent.start}-final"
    return Task(name, settings.final_evaluations, parent=parent, full=True, widens=gains_controls)


def _journal_at_middle_cutoff(journal: Journal) -> Journal | None:
    """A journal whose cheap problem lies halfway to the full cutoff; None for no middle round."""
    problem = journal.problem
    settings = problem.settings
    levels = (settings.levels + max(problem.model.system.dims)) // 2
    rounds_share_objective = problem.is_plain
    is_wanted = settings.middle_evaluations > 0
    if not (rounds_share_objective and is_wanted and levels > settings.levels):
        return None
    tolerance = max(settings.cheap_tolerance / _MIDDLE_TOLERANCE_RATIO, limits.MIN_TOLERANCE)
    middle_settings = replace(settings, levels=levels, cheap_tolerance=tolerance)
    middle_journal = copy.copy(journal)  # It shares the original's candidates and failures.
    middle_journal.problem = type(problem)(problem.model, middle_settings, problem.seed)
    return middle_journal


def _run_middle_round(journal: Journal, parents: list[Candidate]) -> list[Candidate]:
    """Train each parent further, both as it is and displaced in phase space, and keep its best."""
    evaluations = journal.problem.settings.middle_evaluations
    tasks = [Task(f"{parent.start}-middle", evaluations, parent=parent) for parent in parents]
    if journal.problem.can_displace:
        tasks += [
            Task(f"{parent.start}-displaced", evaluations, parent=parent, displaces=True)
            for parent in parents
        ]
    results = journal.run("middle", tasks)

    best_by_start: dict[str, Candidate] = {}
    for candidate in ranked(parents + results):
        best_by_start.setdefault(candidate.start, candidate)
    return ranked(best_by_start.values())


def _train_further(
    journal: Journal, label: str, parents: list[Candidate], evaluations: int, full: bool = False
) -> list[Candidate]:
    """The parents after more evaluations. One whose task failed stays as it was."""
    suffix = label.replace(" ", "-")
    tasks = [
        Task(f"{parent.start}-{suffix}", evaluations, parent=parent, full=full)
        for parent in parents
    ]
    results = {candidate.start: candidate for candidate in journal.run(label, tasks)}
    return [results.get(parent.start, parent) for parent in parents]


def _select(matcher: CodeMatcher, candidates: list[Candidate], count: int) -> list[Candidate]:
    """Choose `count` candidates for the next round, and return them best first.

    A third of the places go by fidelity alone, because one code can have many optima of its
    drives. The other places go to each distinct code in turn, so that a poor code which is found
    early and often cannot crowd out one that is still improving.
    """
    candidates = _with_one_bare_qubit(matcher, candidates)
    best = ranked(candidates)[: math.ceil(count / 3)]
    chosen = {candidate.name: candidate for candidate in best}

    groups = matcher.groups(candidates)
    largest_group_size = max(len(group) for group in groups)
    for place in range(largest_group_size):
        for group in groups:
            if len(chosen) < count and place < len(group):
                chosen.setdefault(group[place].name, group[place])
    return ranked(chosen.values())


def _with_one_bare_qubit(matcher: CodeMatcher, candidates: list[Candidate]) -> list[Candidate]:
    """Drop all bare qubits but the best, unless there is nothing else."""
    bare_names = [candidate.name for candidate in ranked(candidates) if matcher.is_bare(candidate)]
    if len(bare_names) == len(candidates):
        return candidates
    dropped_names = bare_names[1:]
    return [candidate for candidate in candidates if candidate.name not in dropped_names]


def _make_leaderboard(
    problem: SearchProblem, leaders: list[Candidate], all_candidates: list[Candidate]
) -> list[Entry]:
    """An entry for each leader, with the number of starts that ended at its code."""
    entries = [_make_entry(problem, leader) for leader in leaders]
    latest_by_start = {candidate.start: candidate for candidate in all_candidates}
    for candidate in latest_by_start.values():
        index = problem.matcher.match(candidate, leaders)
        if index is None:
            continue
        if candidate.kind == "perturbed":
            entries[index].found_by_perturbation += 1
        else:
            entries[index].found += 1

    # Drop the runners-up that owe their fidelity to the cutoff; see `_MAX_CUTOFF_GAIN`. Penalties
    # and miscalibration also lower the value that ranks a candidate, so with those all are kept.
    max_gain = _MAX_CUTOFF_GAIN
    if problem.model.penalties or problem.model.miscalibration:
        max_gain = math.inf
    runners_up = [
        entry
        for entry, leader in zip(entries[1:], leaders[1:], strict=True)
        if entry.fidelity < leader.fidelity + max_gain
    ]
    runners_up.sort(key=lambda entry: -entry.fidelity)
    return [entries[0], *runners_up]


def _make_entry(problem: SearchProblem, leader: Candidate) -> Entry:
    model = problem.build(full=True)
    leader.apply_to(model)
    scheme = model.reported_scheme()
    return Entry(
        scheme=scheme,
        fidelity=problem.listed_value(scheme, leader),
        found=0,
        found_by_perturbation=0,
        kind=leader.kind,
        shows_gain=problem.seeks_lifetime,
        shows_flips=needs_of(model.objective).reads_rates,
    )
