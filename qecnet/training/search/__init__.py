"""Finding the best scheme from many starts, by successive halving."""

from qecnet.training.search.halving import SearchResult, search
from qecnet.training.search.leaderboard import Entry, save_leaderboard
from qecnet.training.search.problem import SearchProblem
from qecnet.training.search.settings import SearchSettings

__all__ = ["Entry", "SearchProblem", "SearchResult", "SearchSettings", "save_leaderboard", "search"]
