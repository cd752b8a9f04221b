"""Master equations that are given element by element, and are solved in the sectors of 𝓛."""

from qecnet.solvers.sparse.generator import Block, SparseLindbladian
from qecnet.solvers.sparse.pattern import Pattern
from qecnet.solvers.sparse.sectors import evolve_in_sectors

__all__ = ["Block", "Pattern", "SparseLindbladian", "evolve_in_sectors"]
