"""Work that two threads share, against the same work done whole."""

import threading

import numpy as np
import pytest
import torch

from qecnet.benchmark import cycle as grid
from qecnet.solvers import halves
from qecnet.solvers.threads import one_thread


@pytest.fixture
def dividing(monkeypatch):
    """Gives a function that calls another as a training run would, with so many cores."""
    monkeypatch.setattr(halves, "_MIN_ROW_BYTES", 0)
    previous_count = torch.get_num_threads()

    def call(function, cores):
        torch.set_num_threads(cores)
        with halves.dividing_work(), one_thread():
            return function()

    yield call
    torch.set_num_threads(previous_count)


def threads_and_lengths(row_count):
    return halves.in_halves(lambda rows: (threading.get_ident(), len(rows)), torch.zeros(row_count))


@pytest.mark.parametrize(
    ("row_count", "lengths"), [(0, [0]), (1, [1]), (2, [2]), (3, [2, 1]), (4, [2, 2]), (9, [4, 5])]
)
@pytest.mark.parametrize("cores", [1, 2])
def test_the_halves_are_the_same_on_any_number_of_cores(dividing, row_count, lengths, cores):
    parts = dividing(lambda: threads_and_lengths(row_count), cores)
    assert [length for _, length in parts] == lengths
    assert len({thread for thread, _ in parts}) == min(cores, len(lengths))


def test_nothing_is_divided_outside_a_training_run(dividing):
    dividing(lambda: None, cores=2)
    with one_thread():
        assert threads_and_lengths(8) == [(threading.get_ident(), 8)]


def test_an_error_in_the_second_half_reaches_the_caller(dividing):
    rows = torch.tensor([1, 1, 0, 0])
    with pytest.raises(ZeroDivisionError):
        dividing(lambda: halves.in_halves(lambda half: 1 / half[0].item(), rows), cores=2)


def test_a_cycle_has_the_same_value_and_gradient_in_halves(dividing, monkeypatch):
    compute = grid.gradient_of(grid.grid_code(cycles=60, levels=20), tolerance=1e-5)
    whole_value, whole_gradient = compute()
    serial_value, serial_gradient = dividing(compute, cores=1)

    submissions = []
    second_thread = halves._second_thread
    monkeypatch.setattr(
        halves, "_second_thread", lambda pid: submissions.append(pid) or second_thread(pid)
    )
    value, gradient = dividing(compute, cores=2)
    assert len(submissions) > 50
    assert value == serial_value
    assert np.array_equal(gradient, serial_gradient)
    assert value == pytest.approx(whole_value, abs=1e-11)
    assert np.linalg.norm(gradient - whole_gradient) < 1e-8 * np.linalg.norm(whole_gradient)
