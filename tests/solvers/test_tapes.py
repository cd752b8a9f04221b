"""The memory that many solves in one graph keep for its backward pass."""

import gc

import pytest
import torch

from qecnet import evolve
from qecnet.solvers.chebyshev import tape


def chained():
    """The gradient through twenty solves in a row, and the most bytes that their tapes held."""
    rate = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    lower = torch.diag(torch.arange(1.0, 6, dtype=torch.float64).sqrt(), 1)
    rho = torch.diag(torch.eye(6)[2])
    for _ in range(20):
        rho = evolve(rate * (lower + lower.T), [lower], rho, [0.1], "chebyshev")[0]
    held = sum(tape._held.values())
    return torch.autograd.grad(rho[0, 0].real, rate)[0].item(), held


def test_a_long_chain_recomputes_what_it_cannot_keep(monkeypatch):
    gc.collect()
    monkeypatch.setattr(tape, "_spare_memory", [])
    before = sum(tape._held.values())
    gradient, held = chained()
    monkeypatch.setattr(tape, "MAX_BYTES", before + (held - before) // 4)
    again, less = chained()
    assert before < less <= tape.MAX_BYTES
    assert again == pytest.approx(gradient, rel=1e-12)
