"""The decoder's shortcuts, against its exact iteration."""

import numpy as np
import pytest
import torch

from qecnet.benchmark.cycle import grid_code
from qecnet.objectives import best_decoder, decoded_fidelity, evolve_scheme
from qecnet.objectives.decoding import decoded_fidelities
from qecnet.workflows import load_scheme


def test_a_rough_decoder_is_within_its_gap_although_the_populations_span_many_decades():
    scheme = grid_code(cycles=1, levels=40)
    for evolution in evolve_scheme(scheme, [0.0, scheme.duration, 20 * scheme.duration]):
        exact = best_decoder(evolution, tolerance=1e-9).fidelity
        (rough,) = decoded_fidelities(evolution.stored()[None], tolerance=1e-6)
        assert -1e-6 < rough - exact < 2e-9


def test_empty_levels_change_neither_the_fidelity_nor_its_gradient():
    scheme = load_scheme("distance1")
    code = torch.zeros(2, scheme.size, dtype=torch.complex128)
    code[[0, 1], [0, scheme.dims[1]]] = 1  # |0⟩ and |1⟩
    code.requires_grad_()
    idle = scheme.protection.idle().dynamics(1.0, "auto", 1e-10, {})
    evolution = next(idle.follow(code, scheme.dims, [1.0]))
    fidelity = decoded_fidelity(evolution)
    assert fidelity.item() == pytest.approx(best_decoder(evolution).fidelity, abs=2e-8)
    (gradient,) = torch.autograd.grad(fidelity, code)
    by_level = np.abs(gradient.numpy()).reshape(2, *scheme.dims).max(axis=(0, 2))
    assert by_level[:2].min() > 0.1
    assert by_level[3:].max() < 1e-9
