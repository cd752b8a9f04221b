"""How independent calculations are run: one after another, or shared out."""

from collections.abc import Callable, Iterable
from typing import Any

# As the built-in `map`, with one iterable. The function and the items may go to other processes,
# which may begin before the results are asked for.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
