"""Choosing the circuit's values for a scheme, within bounds.

A weak coupling gives a small Kerr term, which grows as g⁴, but also a small χ, which is needed to
tell the tones' transitions apart. The tones' Stark shifts make the level spacing uneven too. An
estimate of these costs is minimised, starting from a grid and allowing for a small error in the
oscillator's frequency. The best few designs are then simulated, since only a simulation shows
where a tone hits some other transition.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.optimize

from qecnet.analysis import fidelity_curve
from qecnet.analysis.fidelity import occupations
from qecnet.circuit.compiler import Program, compile_on, compile_scheme
from qecnet.circuit.dressed import DressedSpectrum
from qecnet.circuit.hardware import Hardware
from qecnet.circuit.parameters import Circuit
from qecnet.circuit.reduction import HORIZON, Reduction
from qecnet.circuit.simulation import fidelity_at
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.units import MHZ

Bounds = Mapping[str, tuple[float, float]]

NAMES = ("omega_a", "coupling", "e_c", "e_j", "e_l", "flux")

_GRID = {"omega_a": 80, "coupling": 5}
_SCATTER = 0.003  # of the oscillator's frequency, over which the cost is averaged
_CROSSTALK = 400  # infidelity, over (α/χ)²
_CANDIDATES = 4
_REFUSED = 1e3
_MOST_STARK_SHIFT = 0.024 * MHZ  # so that tones can be found from spectroscopy of the idle circuit
_FLAW = 0.01  # the penalty, in fidelity, for each warning and for too large a Stark shift


def design(reduction: Reduction, device: Circuit, bounds: Bounds, **options: Any) -> Circuit:
    """Choose the circuit's values that suit a scheme best. This takes seconds.

    Args:
        reduction: the scheme, from `reduce_scheme`.
        device: the circuit to start from. It keeps every value that has no bounds.
        bounds: (lowest, highest) for any of "omega_a", "coupling", "e_c", "e_j" and "e_l", in
            rad/µs, and for "flux", in flux quanta.
        **options: those of `compile_scheme`.

    Returns:
        The best circuit that was found.
    """
    for name, (low, high) in bounds.items():
        if name not in NAMES:
            raise InputError(f"a design can choose {', '.join(NAMES)}; not {name!r}")
        check = arrays.to_real if name == "flux" else arrays.to_number
        if check(low, name) > check(high, name):
            raise InputError(f"the bounds of {name} must be given as lowest, highest")
    if not bounds:
        return device
    cost = estimator(reduction)
    device = device.changed(**{n: float(np.clip(device.value(n), *b)) for n, b in bounds.items()})
    quick = {name: bounds[name] for name in _GRID if name in bounds}
    candidates = [_descend(cost, start, quick, 30) for start in _grid_minima(cost, device, quick)]
    if len(bounds) > len(quick):
        candidates += [_descend(cost, start, bounds, 150) for start in candidates[:2]]
    scores = [_score(reduction, candidate, options) for candidate in candidates]
    return candidates[int(np.argmax(scores))]


def estimator(reduction: Reduction) -> Callable[[Circuit, float], float]:
    """A function that estimates the infidelity that a circuit adds to the scheme's.

    Its second argument is a relative error of the oscillator's frequency, taken with both signs.
    """
    scheme, levels = reduction.scheme, reduction.scheme.dims[0]
    strongest = abs(scheme.hamiltonian).max() or reduction.loss
    weights = occupations(scheme).mean(0).reshape(levels, 2).sum(1) + 1e-3

    def bend(ladder: np.ndarray) -> float:
        return np.polyfit(range(levels), ladder, 1, w=np.sqrt(weights), full=True)[1].sum()

    trial = 0.02 * strongest * (np.arange(levels) - weights @ np.arange(levels)) ** 2 / levels
    kerr = np.diag(np.repeat(trial, 2))
    tried = (scheme.replace(hamiltonian=scheme.hamiltonian + sign * kerr) for sign in (-1, 0, 1))
    below, at, above = (fidelity_curve(each, [HORIZON * scheme.duration])[0] for each in tried)
    cost_of_bend = max(at - (below + above) / 2, 1e-5) / bend(trial)

    def one(device: Circuit) -> float:
        hardware = Hardware.rough(device, levels + 1)
        spectrum = hardware.spectrum
        assert isinstance(spectrum, DressedSpectrum)
        program = compile_on(hardware, reduction, device, "even", lossy_qubit=True)
        shifts = program.stark_shifts()
        ladder = (hardware.energies + shifts - program.frame).reshape(hardware.dims)[:-1, 0, 0]
        crosstalk = program.speed * strongest / (abs(spectrum.chi[:-1]).min() + 1e-9)
        excess = max(0.0, _largest_shift(program, shifts) / _MOST_STARK_SHIFT - 1)
        flaws = excess + bool(spectrum.resonances(levels))
        total = cost_of_bend * bend(ladder / program.speed) + _CROSSTALK * crosstalk**2
        return float(np.fmin(total + _FLAW * flaws, _REFUSED))

    def cost(device: Circuit, scatter: float) -> float:
        places = device.omega_a * np.unique([1 - scatter, 1 + scatter])
        return float(np.mean([one(device.changed(omega_a=place)) for place in places]))

    return cost


def _largest_shift(program: Program, shifts: np.ndarray) -> float:
    """How far the Stark shifts move any tone's transition."""
    shifts = shifts.reshape(program.hardware.dims)
    return max((abs(shifts[end] - shifts[start]) for start, end in program.couplings), default=0)


def _grid_minima(cost: Callable, device: Circuit, bounds: Bounds) -> list[Circuit]:
    """The best coupling at each frequency that is better than its neighbours."""
    frequencies, couplings = (
        np.geomspace(*bounds[name], count) if name in bounds else [device.value(name)]
        for name, count in _GRID.items()
    )
    grid = [[device.changed(omega_a=w, coupling=g) for g in couplings] for w in frequencies]
    costs = np.array([[cost(candidate, 0.0) for candidate in row] for row in grid])
    best = np.pad(costs.min(1), 1, constant_values=np.inf)
    rows = np.flatnonzero((best[1:-1] <= best[:-2]) & (best[1:-1] <= best[2:]))
    rows = rows[np.argsort(best[rows + 1], kind="stable")][:_CANDIDATES]
    return [grid[row][costs[row].argmin()] for row in rows]


def _descend(cost: Callable, start: Circuit, bounds: Bounds, evaluations: int) -> Circuit:
    if not bounds:
        return start
    low, high = np.array(list(bounds.values()), float).T
    values = np.array([start.value(name) for name in bounds])

    def at(point: np.ndarray) -> Circuit:
        return start.changed(**dict(zip(bounds, np.clip(point, low, high).tolist(), strict=True)))

    def loss(point: np.ndarray) -> float:
        with suppress(InputError):
            return float(np.log(cost(at(point), _SCATTER)))
        return _REFUSED

    steps = (high - low) * [0.005 if name == "omega_a" else 0.05 for name in bounds]
    simplex = [values, *(values + np.diag(np.where(values + steps > high, -steps, steps)))]
    options = {"initial_simplex": simplex, "maxfev": evaluations}
    return at(scipy.optimize.minimize(loss, values, method="Nelder-Mead", options=options).x)


def _score(reduction: Reduction, device: Circuit, options: dict[str, Any]) -> float:
    with suppress(InputError):
        program = compile_scheme(reduction, device, **options)
        flaws = len(program.warnings())
        flaws += _largest_shift(program, program.stark_shifts()) > 1.05 * _MOST_STARK_SHIFT
        return fidelity_at(program, HORIZON * program.duration) - _FLAW * flaws
    return -np.inf
