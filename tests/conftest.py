import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # test workers share the cores

import pytest
from hypothesis import settings

from qecnet.solvers import SOLVERS

gc.set_threshold(100_000)  # as in the commands: the libraries hold millions of objects
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture(autouse=True)
def coarse_figures(monkeypatch):
    monkeypatch.setattr("qecnet.plots.style._DPI", 40)
    monkeypatch.setattr("qecnet.plots.style._FONT_TYPE", 3)  # the shipped type is slow to embed
