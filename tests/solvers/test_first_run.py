"""What is compiled, and when it is said."""

import logging

from qecnet import AQECModel, oscillator_with_ancilla
from qecnet.solvers.chebyshev.ahead import signatures
from qecnet.solvers.jit import kernel_cache
from qecnet.solvers.jit.simd import kernel
from tests.processes import run_python


def test_what_is_compiled_ahead_is_what_training_calls():
    for cutoff in (4, 20):
        model = AQECModel(oscillator_with_ancilla(cutoff), solver="chebyshev", seed=0)
        model.fidelity().backward()
    for compiled, signature in signatures().items():
        assert compiled.signatures == [signature], compiled


def test_compiling_is_said_once_and_constants_share_one_kernel(caplog, monkeypatch):
    monkeypatch.setattr(kernel_cache.FunctionCache, "load_overload", lambda *_: None)
    monkeypatch.setattr(kernel_cache.FunctionCache, "save_overload", lambda *_: None)
    monkeypatch.setattr(kernel_cache.multiprocessing, "parent_process", lambda: None)
    kernel_cache.has_compiled.clear()
    inner = kernel(lambda x, pair: x + pair[0])
    with caplog.at_level(logging.WARNING, "qecnet"):
        assert kernel(lambda: inner(1, (2, True)) + inner(3, (4, False)))() == 10
    assert ["compiling" in message for message in caplog.messages] == [True]
    assert len(inner.signatures) == 1


PRODUCT_AFTER_A_SPARSE_MAP = """
import scipy.sparse
import torch
from qecnet.solvers.jit import kernel_cache
from qecnet.solvers.jit.simd import kernel
from qecnet.solvers.sparse_map import SparseMap

kernel_cache.FunctionCache.load_overload = lambda *_: None
kernel_cache.FunctionCache.save_overload = lambda *_: None
SparseMap.of(scipy.sparse.csr_array([[1j]]))(torch.ones(1, dtype=torch.complex128))

z = complex(0.1, 0.1)
print(kernel(lambda z: z * z)(z).real)
"""


def test_rounding_does_not_depend_on_which_kernel_was_compiled_first():
    # The real part is 0.1² − 0.1². A fused multiply-add would leave the rounding error of a square.
    process = run_python(PRODUCT_AFTER_A_SPARSE_MAP)
    assert process.stdout.strip() == "0.0", process.stderr
