"""A cycle from QuTiP's operators and `mesolve`, which share no code with our maps."""

import itertools
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.steps import ECD, SNAP, Displace, Instant, Measure, Pulse, Reset, Rotate
from qecnet.protection import Dynamics
from qecnet.solvers.adjoint import paired, unpaired

_OPTIONS = {"method": "vern7", "rtol": 1e-8, "atol": 1e-10, "nsteps": 10**8}


class QutipCycles(Dynamics):
    def __init__(self, cycle: Cycle, period: float) -> None:
        import qutip

        self.cycle, self.period, self.storage = cycle, period, cycle.device.storage
        self._qutip, self._dims = qutip, [list(cycle.device.dims)] * 2

    @property
    def stride(self) -> float:
        return self.cycle.duration

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        matrices = [self._qutip.Qobj(each, self._dims) for each in paired(states).numpy()]
        for _ in range(round(end / self.stride) - round(start / self.stride)):
            matrices = [self._once(each) for each in matrices]
        final = torch.from_numpy(np.array([each.full() for each in matrices]))
        return unpaired(final[None], len(states))[0]

    def _once(self, state: Any) -> Any:
        branches = {0: state}
        for index, step in enumerate(self.cycle.steps):
            if all(getattr(later, "when", None) is None for later in self.cycle.steps[index:]):
                branches = {0: sum(branches.values())}
            after: dict[int, Any] = {}
            for outcome, rho in branches.items():
                for key, part in self._step(step, outcome, rho):
                    after[key] = after.get(key, 0) + part
            branches = after
        return sum(branches.values())

    def _step(self, step: Any, outcome: int, rho: Any) -> list[tuple[int, Any]]:
        if not isinstance(step, Instant):
            return [(outcome, self._evolved(step, rho))]
        if step.when not in (None, outcome):
            return [(outcome, rho)]
        kraus = [(key, self._on(step.mode, op)) for key, op in self._kraus(step, outcome)]
        return [(key, op * rho * op.dag()) for key, op in kraus]

    def _kraus(self, step: Any, outcome: int) -> list[tuple[int, Any]]:
        """Each operator, with the last outcome after it."""
        qutip, n = self._qutip, self.cycle.device.dims[self.cycle.index(step.mode)]
        if isinstance(step, Measure):
            odds = [step.error / (n - 1), 1 - step.error]
            pairs = itertools.product(range(n), repeat=2)
            return [
                (k, odds[k == j] ** 0.5 * qutip.fock_dm(n, j)) for k, j in pairs if odds[k == j]
            ]
        if isinstance(step, Reset):
            ends = itertools.product(enumerate([1 - step.residual, step.residual]), range(n))
            return [(outcome, odds**0.5 * qutip.projection(n, k, j)) for (k, odds), j in ends]
        if isinstance(step, Displace):
            return [(outcome, qutip.displace(n, step.alpha))]
        if isinstance(step, Rotate):
            up = np.exp(1j * step.phase) * qutip.projection(n, 1, 0)
            generator = -step.angle / 2 * (up + up.dag())
        elif isinstance(step, SNAP):
            generator = qutip.qdiags([*step.angles] + [0] * (n - len(step.angles)), 0)
        else:
            generator = step.angle * qutip.num(n)
        return [(outcome, (1j * generator).expm())]

    def _on(self, mode: str, operator: Any) -> Any:
        return self._qutip.expand_operator(operator, self._dims[0], self.cycle.index(mode)).to(
            "csr"
        )

    def _lowering(self, mode: str) -> Any:
        return self._on(mode, self._qutip.destroy(self._dims[0][self.cycle.index(mode)]))

    def _evolved(self, step: Any, rho: Any) -> Any:
        qutip, device = self._qutip, self.cycle.device
        channels = device.channels(driven=isinstance(step, Pulse | ECD))
        jumps = [
            (step.noise * c.rate) ** 0.5 * qutip.Qobj(csr_matrix(c.op), self._dims)
            for c in channels
        ]
        noise = sum(map(qutip.lindblad_dissipator, jumps))

        def solve(hamiltonian: Any, state: Any, time: float) -> Any:
            generator = (qutip.liouvillian(hamiltonian) + noise).to("csr")
            options = _OPTIONS | {"normalize_output": False}
            return qutip.mesolve(generator, state, [0, time], options=options).final_state

        if isinstance(step, ECD):
            a, n = self._lowering(step.modes[0]), device.dims[self.cycle.index(step.modes[1])]
            push = 1j * (step.beta * a.dag() - np.conj(step.beta) * a) / (2 * step.duration)
            push *= self._on(step.modes[1], qutip.fock_dm(n, 0) - qutip.fock_dm(n, 1))
            echo = self._on(step.modes[1], qutip.Qobj(np.eye(n)[[1, 0, *range(2, n)]]))
            return solve(
                -push, echo * solve(push, rho, step.duration / 2) * echo, step.duration / 2
            )
        static = qutip.Qobj(np.diag(device.nonlinear_energies), self._dims).to("csr")
        for mode, detuning in self.cycle.detunings.items():
            static += detuning * self._lowering(mode).dag() * self._lowering(mode)
        if not isinstance(step, Pulse):
            return solve(static, rho, step.duration)
        processes = [self._process(name) for name in step.drives]
        for samples in zip(*step.samples().values(), strict=True):
            drive: Any = sum(w * process for w, process in zip(samples, processes, strict=True))
            rho = solve(static + drive + drive.dag(), rho, step.duration / step.slices)
        return rho

    def _process(self, name: str) -> Any:
        drive, product = self.cycle.device.drive(name), 1
        for mode in drive.raises:
            product = product * self._lowering(mode).dag()
        for mode in drive.lowers:
            product = product * self._lowering(mode)
        return product
