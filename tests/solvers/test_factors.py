import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from qecnet.solvers.sparse.blocks import BlockFactors, BlockOrder
from qecnet.solvers.sparse.factors import Factors


@given(
    seed=st.integers(0, 2**31),
    size=st.integers(1, 300),
    shift=st.sampled_from([0.5, 0.3 - 2j]),
    columns=st.integers(1, 11),
    kind=st.sampled_from([1, 1 + 2j]),
)
def test_both_factorisations_solve_as_a_dense_one_does(seed, size, shift, columns, kind):
    rng = np.random.default_rng(seed)
    links = rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.uniform(0.01, 0.3))
    links = np.triu(np.tril(links, 20), -7)
    order = rng.permutation(size)
    matrix = (links - np.diag(abs(links).sum(0)))[order][:, order]
    vectors = rng.normal(size=(size, columns)) * kind ** rng.integers(0, 2, (size, columns))
    shifted = shift * np.eye(size) - matrix
    blocks = BlockOrder(scipy.sparse.csr_array(matrix))
    for factors in (Factors(shifted), BlockFactors(blocks, shift)):
        assert shifted @ factors.solve(vectors) == pytest.approx(vectors, abs=1e-10)
        assert shifted.conj().T @ factors.solve(vectors, True) == pytest.approx(vectors, abs=1e-10)
