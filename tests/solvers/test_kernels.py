from functools import partial

import numpy as np
import pytest
import torch

from qecnet import evolve
from tests.reference import random_matrix
from tests.solvers.test_evolve import value_and_gradients


@pytest.mark.parametrize("reach", [3, 66])
def test_rows_long_enough_to_be_summed_in_parts_agree_with_the_adjoint_solver(reach):
    h, rho0, weight = random_matrix(np.random.default_rng(reach), 3, 66, 66)
    h = np.triu(np.tril(h + h.conj().T, reach), -reach) / reach**0.5
    jumps = 0.3 * np.diag(np.arange(1, 66) ** 0.5, 1)[None] + 0j
    fast, portable = (
        value_and_gradients(partial(evolve, solver=solver), h, jumps, rho0, [0.2], weight)
        for solver in ("chebyshev", "adjoint")
    )
    for one, other in zip(fast, portable, strict=True):
        assert torch.linalg.norm(one - other) < 1e-6 * torch.linalg.norm(other)
