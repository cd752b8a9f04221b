"""The portable solver: `torchdiffeq.odeint_adjoint`, in pure torch, on any device.

The adjoint method integrates ρ backwards, where decay becomes growth, and resets ρ only at the
times that it was asked for. Given only the end points it returns the right state and a gradient
that is wrong by many orders of magnitude. So this solver inserts times of its own.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint_adjoint

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers.lindbladian import AnyLindbladian
from qecnet.solvers.sparse import Block, SparseLindbladian, evolve_in_sectors

_MAX_DECAY_PER_INTERVAL = 5.0  # so going backwards amplifies an error by about e⁵ at most


def propagate(
    lindbladian: AnyLindbladian, states: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """See `Solver`."""
    if isinstance(lindbladian, SparseLindbladian):
        return evolve_in_sectors(_propagate_block, lindbladian, states, times, tolerance)
    hamiltonian, jump_ops, _ = lindbladian
    decay = (jump_ops.mH @ jump_ops).sum(0)
    fastest = _fastest_decay(jump_ops.detach(), decay.detach())
    spread = _spread(hamiltonian.detach())

    def derivative(time: Tensor, rho: Tensor, generator: Tensor, jumps: Tensor) -> Tensor:
        return apply_lindbladian(rho, generator, jumps)

    parameters = [-1j * hamiltonian - decay / 2, jump_ops]
    path = integrate(derivative, paired(states), parameters, times, tolerance, spread, fastest)
    return unpaired(path, len(states))


def apply_lindbladian(rho: Tensor, generator: Tensor, jumps: Iterable[Tensor]) -> Tensor:
    """𝓛ρ = Gρ + ρG† + Σ LρL†, with the `generator` G = −iH − ½ΣL†L."""
    change = generator @ rho + rho @ generator.mH
    for jump in jumps:
        change = change + jump @ rho @ jump.mH
    return change


def paired(states: Tensor) -> Tensor:
    """𝓛 preserves Hermiticity, so a + ib carries two Hermitian matrices in one."""
    padded = torch.cat([states, torch.zeros_like(states[: len(states) % 2])])
    return padded[0::2] + 1j * padded[1::2]


def unpaired(path: Tensor, count: int) -> Tensor:
    parts = torch.stack([(path + path.mH) / 2, (path - path.mH) / 2j], dim=2)
    return parts.flatten(1, 2)[:, :count]


def _propagate_block(block: Block, vectors: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
    turning = block if block.frequencies is None else block.in_interaction_picture()
    rows, columns = (torch.as_tensor(i, device=vectors.device) for i in (block.rows, block.columns))

    def derivative(
        time: Tensor, x: Tensor, diagonal: Tensor, values: Tensor, frequencies: Tensor | None = None
    ) -> Tensor:
        if frequencies is not None:
            values = values * torch.exp(1j * time.real * frequencies.real)
        return (diagonal * x).index_add(1, rows, values * x.index_select(1, columns))

    parameters = [turning.diagonal, turning.amplitudes]
    if turning.frequencies is not None:
        parameters.append(turning.frequencies + 0j)
    spread = turning.fastest_oscillation() + turning.norm()
    fastest = 2 * float(block.diagonal.real.detach().abs().max())
    varying = block.frequencies is not None
    path = integrate(derivative, vectors, parameters, times, tolerance, spread, fastest, varying)
    return path if block.frequencies is None else path * block.phases(times)


def integrate(
    derivative: Callable[..., Tensor],
    start: Tensor,
    parameters: list[Tensor],
    times: np.ndarray,
    tolerance: float,
    spread: float,
    fastest: float,
    varying: bool = False,
) -> Tensor:
    """Solve dx/dt = derivative(t, x, *parameters), given its fastest oscillation and decay.

    If `varying`, the parameters' gradients may change while x does not, so the step control
    includes them.
    """
    limits.check_work(spread, fastest, times[-1])
    # Copies, because torchdiffeq would follow one parameter into another that it was made from.
    parameters = [x.clone() for x in parameters]
    needs_gradient = any(x.requires_grad for x in (start, *parameters))
    grid, wanted = _stabilising_grid(times, fastest if needs_gradient else 0.0)
    limits.check_array_size(len(grid) * start.numel(), "the adjoint solver's stored states")
    # The errors of all steps add up where an oscillation is undamped.
    step_tolerance = max(tolerance / max(1.0, spread * times[-1] / 100), 1e-14)
    path = [start]
    # One call for each interval, which is made to land on its end, as interpolation is of lower
    # order. Given many such times, torchdiffeq ignores all after one that a step meets exactly.
    for interval in torch.as_tensor(grid, device=start.device).unfold(0, 2, 1):
        # torchdiffeq's own first step fails for a complex state that does not move.
        options = {"step_t": interval, "first_step": 1 / (spread + fastest + 1 / times[-1])}
        try:
            ends = odeint_adjoint(
                lambda time, x: derivative(time, x, *parameters),
                path[-1],
                interval,
                method="dopri8",
                rtol=step_tolerance,
                atol=step_tolerance / math.sqrt(start[0].numel()),
                options=options,
                adjoint_params=[x for x in parameters if x.requires_grad],
                adjoint_options=options | ({} if varying else {"norm": "seminorm"}),
            )
        except AssertionError as error:  # torchdiffeq's way to report an underflowing step
            raise SolverError(f"the adjoint solver failed: {error}") from None
        path.append(ends[1])
    return torch.stack([path[index] for index in wanted])


def _spread(hamiltonian: Tensor) -> float:
    if not torch.isfinite(hamiltonian).all():
        raise SolverError("the Hamiltonian contains NaN or infinity")
    energies = torch.linalg.eigvalsh(hamiltonian)
    return float(energies[-1] - energies[0])


def _fastest_decay(jump_ops: Tensor, decay: Tensor) -> float:
    """An estimate of the fastest decay rate in 𝓛.

    Loss empties a level at up to ‖ΣL†L‖. A channel that also fills the levels it empties, such
    as σ_z or a hot bath, damps up to twice as fast; the overlap of ΣL†L with ΣLL† measures that.
    """
    if not torch.isfinite(decay).all():
        raise SolverError("a jump operator contains NaN or infinity")
    filling = (jump_ops @ jump_ops.mH).sum(0)
    emptying = float(torch.linalg.matrix_norm(decay, 2))
    return emptying + math.sqrt(float(torch.linalg.matrix_norm(decay @ filling, 2)))


def _stabilising_grid(times: np.ndarray, rate: float) -> tuple[np.ndarray, list[int]]:
    """Times from 0 that include `times` and are close enough for `rate`; and where `times` are."""
    grid, wanted = [0.0], []
    for time in times:
        pieces = max(1, math.ceil((time - grid[-1]) * rate / _MAX_DECAY_PER_INTERVAL))
        grid.extend(np.linspace(grid[-1], time, pieces + 1)[1:])
        wanted.append(len(grid) - 1)
    return np.array(grid), wanted
