"""How a search spends its effort."""

from dataclasses import dataclass

from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.training.search.starts import WORDS

PROTECTED = "protected"
START_KINDS = (*WORDS, PROTECTED)

_MIX = ("knill_laflamme", "sparse", PROTECTED, "knill_laflamme", "symmetric", "random")


@dataclass(frozen=True)
class SearchSettings:
    """The rounds of a search. Evaluations are of the gradient, for each candidate.

    Attributes:
        starts: the number of independent starts.
        kinds: the kinds of start, taken in turn. Repeat one to give it more weight.
        levels: the levels of each mode that are kept in the cheap rounds.
        solver: of all rounds.
        cheap_tolerance: of the solver in the cheap rounds.
        start_evaluations: for every start.
        survivor_evaluations: for the quarter of them that go on.
        generations: rounds in which the best candidates so far are perturbed.
        perturbations: the number of those in each generation, as a fraction of `starts`.
        finalists: the candidates that are promoted to the full problem.
        final_evaluations: for each of those.
        winners: the best finalists, which then get three times as many more.
        narrower: whether wide controls also start from the winners of narrower ones.
        middle_evaluations: for each finalist first, at a cutoff between `levels` and the full one.
            That takes the place of the winners' round.
        method: 1 makes the moves of release 0.1, so that its searches can be resumed.

    Example:
        >>> from qecnet.training.search import SearchSettings
        >>> settings = SearchSettings(starts=200, kinds=["sparse", "random"])
        >>> settings.kinds, settings.finalists
        (('sparse', 'random'), 6)
    """

    starts: int = 48
    kinds: tuple[str, ...] = _MIX
    levels: int = 10
    solver: str = "auto"
    cheap_tolerance: float = 1e-5
    start_evaluations: int = 100
    survivor_evaluations: int = 150
    generations: int = 2
    perturbations: float = 0.1
    finalists: int = 6
    final_evaluations: int = 200
    winners: int = 2
    narrower: bool = True
    method: int = 2
    middle_evaluations: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", tuple(self.kinds))
        if not self.kinds or not set(self.kinds) <= set(START_KINDS):
            raise InputError(f"kinds must be among {', '.join(START_KINDS)}, but are {self.kinds}")
        for name in vars(self):
            if name in ("starts", "finalists") or name.endswith("evaluations"):
                arrays.to_count(getattr(self, name), name, least=int(name != "middle_evaluations"))
        arrays.to_count(self.levels, "levels", least=2)
        arrays.to_count(self.generations, "generations", least=0)
        arrays.to_count(self.winners, "winners", least=0)
        arrays.to_number(self.perturbations, "perturbations")
        if self.method not in (1, 2):
            raise InputError(f"method must be 1 or 2, but is {self.method!r}")
