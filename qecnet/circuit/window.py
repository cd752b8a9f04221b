"""Level 1, the circuit in the lab frame, and its comparison with level 2.

This tests the averaging of the flux drives. It shares its spectrum with the compiler, so only
`transfer.py` tests that.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qecnet.circuit.compiler import Program, compile_scheme
from qecnet.circuit.models import Model
from qecnet.circuit.noise import lowering_operators
from qecnet.devices import frames

_CHI_OVER_DRIVE = 20  # as fast as the window can be played with the tones still selective
_PULSE_AREA = 0.5  # α·t of the strongest drive


class Window(NamedTuple):
    """The start of one correction at levels 1 and 2, from `compare_levels`.

    Attributes:
        speedup: the factor on every rate, which makes the time short enough for level 1.
        times: in µs, shape (m,).
        states: for levels 1 and 2, ρ at each time in the program's frame, shape (m, N, N).
        dims: the numbers of levels of a, b and c, whose product is N.
    """

    speedup: float
    times: np.ndarray
    states: dict[int, np.ndarray]  # for each level, ρ at each time, in the program's frame
    dims: tuple[int, ...]

    @property
    def distance(self) -> float:
        """The largest trace distance between levels 1 and 2."""
        return _trace_distance(self.states[1], self.states[2])

    @property
    def transfer(self) -> float:
        """How far level 1 moves from its start, as a trace distance."""
        return _trace_distance(self.states[1], self.states[1][0])

    def excitation(self, level: int) -> np.ndarray:
        """The populations of e in qubit b, and of the excited state of c.

        Args:
            level: of the simulation, 1 or 2.

        Returns:
            Both at each time, shape (2, m).
        """
        populations = np.einsum("tii->ti", self.states[level]).real.reshape(-1, *self.dims)
        return np.array([populations[:, :, 1].sum((1, 2)), populations[..., 1].sum((1, 2))])


def _trace_distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(abs(np.linalg.eigvalsh(first - second)).sum(-1).max() / 2)


def compare_levels(program: Program, speedup: float | None = None, **options: Any) -> Window:
    """Check level 2 against the lab frame, over a short time. This takes seconds or more.

    Both start from a superposition of a logical state and that state with a photon lost.

    Args:
        program: the compiled scheme.
        speedup: the factor on every rate. By default the strongest drive becomes χ/20, unless it is
            stronger already.
        **options: those of `compile_scheme`, with which the faster program is made.

    Returns:
        The states of both levels at 21 times.
    """
    device, scheme = program.device, program.reduction.scheme
    strongest = program.speed * abs(scheme.hamiltonian).max() or device.loss
    chi = abs(device.spectrum(scheme.dims[0]).chi).min()
    speedup = speedup or max(1.0, chi / _CHI_OVER_DRIVE / strongest)
    faster = replace(device, loss=speedup * device.loss, qubit_loss=speedup * device.qubit_loss)
    program = compile_scheme(program.reduction, faster, **options)
    times = np.linspace(0, _PULSE_AREA / (speedup * strongest), 21)

    logical = np.exp(1j * np.arange(len(scheme.code))) @ scheme.code
    damaged = lowering_operators(scheme.dims[0])[0] @ logical
    ket = program.embed((logical / 2 + damaged)[None])[0]
    rho = np.outer(ket, ket.conj()) / np.vdot(ket, ket).real
    model, whole = Model(program, 2), program.hamiltonian()
    averaged, inside = np.zeros((len(times), *rho.shape), complex), model.states
    path = model.run(rho[None, inside[:, None], inside], times)
    averaged[:, inside[:, None], inside] = np.concatenate(list(path))
    # Level 2 averages over the micromotion at GHz, which the faster drives enlarge: remove it.
    kicks = np.array([frames.micromotion(whole, model.cutoff, len(rho), time) for time in times])
    exact = lab_frame(program, kicks[0] @ rho @ kicks[0].conj().T, times)
    exact = kicks.conj().swapaxes(1, 2) @ exact @ kicks
    return Window(speedup, times, {1: exact, 2: averaged}, program.hardware.dims)


def lab_frame(program: Program, rho: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Integrate the circuit under its sampled flux drives, with no term averaged away."""
    import qutip

    hardware = program.hardware
    fastest = max((tone.frequency for tone in program.tones), default=1.0)
    samples = np.linspace(0, times[-1], int(6 * fastest * times[-1]) + 10)
    drives = zip(hardware.drives, program.waveforms(samples), strict=True)
    # The SQUIDs' mean energy shifts all states alike, and would only slow the solver.
    parts = [[qutip.Qobj(op - op[0, 0] * np.eye(len(op))), wave] for op, wave in drives]
    hamiltonian = qutip.QobjEvo([qutip.Qobj(np.diag(hardware.energies)), *parts], tlist=samples)
    jumps = [qutip.Qobj(op).tidyup().to("csr") for op in program.jump_ops()]
    # Not one of SciPy's integrators, which swallow Ctrl-C.
    options = {"matrix_form": True, "rtol": 3e-6, "atol": 3e-8, "nsteps": 10**8, "method": "vern9"}
    result = qutip.mesolve(hamiltonian, qutip.Qobj(rho), times, jumps, options=options)
    turns = np.exp(1j * np.outer(times, program.frame))
    return np.array([s.full() for s in result.states]) * turns[:, :, None] * turns[:, None].conj()
