"""Level 1, the compiler's own circuit in the lab frame, and its comparison with level 2.

It tests the averaging of the flux drives. It cannot test the spectrum, which it shares with the
compiler; `transfer` does that.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qecnet.circuit.compiler import Program, compile_scheme
from qecnet.circuit.models import Model
from qecnet.devices import frames
from qecnet.systems.operators import destroy

_CHI_OVER_DRIVE = 20  # as fast as the window can be played with the tones still selective
_PULSE_AREA = 0.5  # α·t of the strongest drive


class Window(NamedTuple):
    """The start of one correction, with every rate scaled up so that level 1 can follow it."""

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
        """The populations of e in qubit b, and of the excited state of c, shape (2, m)."""
        populations = np.einsum("tii->ti", self.states[level]).real.reshape(-1, *self.dims)
        return np.array([populations[:, :, 1].sum((1, 2)), populations[..., 1].sum((1, 2))])


def _trace_distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(abs(np.linalg.eigvalsh(first - second)).sum(-1).max() / 2)


def compare_levels(program: Program, speedup: float | None = None, **options: Any) -> Window:
    """Run levels 1 and 2 from a logical superposition that has half lost a photon.

    `options` are those of `compile_scheme`, with which the faster program is made.
    """
    device, scheme = program.device, program.reduction.scheme
    strongest = program.speed * abs(scheme.hamiltonian).max() or device.loss
    chi = abs(device.spectrum(scheme.dims[0]).chi).min()
    speedup = speedup or max(1.0, chi / _CHI_OVER_DRIVE / strongest)
    faster = replace(device, loss=speedup * device.loss, qubit_loss=speedup * device.qubit_loss)
    program = compile_scheme(program.reduction, faster, **options)
    times = np.linspace(0, _PULSE_AREA / (speedup * strongest), 21)

    logical = np.exp(1j * np.arange(len(scheme.code))) @ scheme.code
    damaged = np.kron(destroy(scheme.dims[0]), np.eye(2)) @ logical
    ket = program.embed((logical / 2 + damaged)[None])[0]
    rho = np.outer(ket, ket.conj()) / np.vdot(ket, ket).real
    model, whole = Model(program, 2), program.hamiltonian()
    averaged, inside = (
        np.zeros((len(times), *rho.shape), complex),
        np.ix_(model.states, model.states),
    )
    for state, (found,) in zip(averaged, model.run(rho[inside][None], times), strict=True):
        state[inside] = found
    # The quiver at GHz is tiny at the true strength, but grows with the drives. Take it out.
    quiver = np.array([frames.micromotion(whole, model.cutoff, len(rho), time) for time in times])
    exact = lab_frame(program, quiver[0] @ rho @ quiver[0].conj().T, times)
    exact = quiver.conj().swapaxes(1, 2) @ exact @ quiver
    return Window(speedup, times, {1: exact, 2: averaged}, program.hardware.dims)


def lab_frame(program: Program, rho: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Integrate the circuit under its sampled flux drives, with every term of those kept."""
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
