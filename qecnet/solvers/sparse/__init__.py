"""Solvers for master equations that are given element by element, such as a driven circuit's.

The equation is dρ/dt = 𝓛(t)ρ, where each term of H oscillates at a fixed frequency. These words are
used throughout the package:

- An *element* is one entry of the flattened density matrix.
- A *sector* is a set of elements that 𝓛 couples only to each other. Only the sectors in which the
  states are not zero need to be solved.
- A *block* is the matrix of 𝓛 on some sectors. Its *terms* are its couplings, each with a row, a
  column, an amplitude and a frequency.

In the shapes of arrays, n is the dimension of the Hilbert space, b the number of states, and m the
number of elements in a block.

To read the package, start with `pattern` and `generator`, which describe the equation. `sectors`
reduces it to a block, and `compiled` chooses a method for that block:

- `stepping` takes Runge–Kutta steps, which `step_control` chooses. It works for every block.
- `exponential` exponentiates a constant block.
- `periodic` raises the propagator over one period to a power.
- `implicit` gives a rough estimate for ranking candidates.

`flow`, `doubling` and `elimination` serve an equation that is solved for many long times, and
`tangents` gives forward derivatives. `factors` and `blocks` solve sparse linear systems.
"""

from qecnet.solvers.sparse.generator import Block, SparseLindbladian
from qecnet.solvers.sparse.pattern import Pattern
from qecnet.solvers.sparse.sectors import evolve_in_sectors

__all__ = ["Block", "Pattern", "SparseLindbladian", "evolve_in_sectors"]
