"""Which finalists of a search for a lifetime are trained for longer."""

from types import SimpleNamespace

import pytest

from qecnet.training.search.halving import _with_an_heir


@pytest.mark.parametrize(
    ("ranking", "count", "expected"),
    [("abxy", 2, "ax"), ("axby", 2, "ax"), ("xyab", 2, "xy"), ("abxy", 1, "a"), ("ab", 2, "ab")],
)
def test_a_code_from_the_narrower_search_keeps_a_place(ranking, count, expected):
    finals, inherited = ([SimpleNamespace(start=name) for name in each] for each in (ranking, "xy"))
    assert "".join(each.start for each in _with_an_heir(finals, inherited, count)) == expected
