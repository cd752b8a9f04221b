"""The solver for master equations whose H and jump operators are any functions of time.

`qecnet.evolve` calls it in two steps. `Reader` turns each operator, in whatever form the user wrote
it, into a `Varying`. `propagate` then solves the equation.

A user's function is slow to call, and nothing is known about it but its values. So it is first
approximated by polynomials on intervals of time, which are called *panels*. The Runge–Kutta steps
then read only those polynomials. A tensor is called *trained* if it requires a gradient.

The modules fall into four groups, in the order in which they run:

1. Reading the input: `operators`, with `functions`, `samples`, `qutip_forms` and `factors`.
2. Fitting polynomials: `expansion`, with `panels`. `edges` and `captured` add the gradient of a
   jump whose time is trained.
3. Stepping: `timeline`, with `rates`. It takes compiled steps (`elements`, `stepping`, `kernels`,
   `products`), or steps in torch (`short_steps` and `solvers.adjoint`).
4. Skipping periods, if the user gives one: `repetition` checks it, and `periods` uses it with the
   help of `solvers.orbits`.

`integration` calls them all, and is the place to start reading.
"""

from qecnet.solvers.varying.integration import propagate
from qecnet.solvers.varying.operators import Reader as Reader
from qecnet.solvers.varying.operators import Varying, to_varying

__all__ = ["Varying", "propagate", "to_varying"]
