"""Sampled coefficients: polynomials between known times, evaluated at many times in one call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays


class Samples(NamedTuple):
    """A polynomial of that degree before, between and after the knots."""

    at: Callable[[np.ndarray], Tensor]
    knots: np.ndarray
    degree: int

    def conj(self) -> "Samples":
        return self._replace(at=lambda times: self.at(times).conj())


def constant(value: Tensor) -> Samples:
    return Samples(lambda times: value.expand(len(times)), np.empty(0), 0)


def from_pieces(knots: np.ndarray, powers: np.ndarray, name: str) -> Samples:
    """QuTiP's form: `powers[:, i]` holds from `knots[i]` on, with the highest power first."""
    arrays.check_finite(np.append(powers, knots), name)
    if (np.diff(knots) < 0).any():
        raise InputError(f"the sample times of {name} must increase")

    def at(times: np.ndarray) -> Tensor:
        piece = np.clip(np.searchsorted(knots, times, "right") - 1, 0, powers.shape[1] - 1)
        since = np.where((knots[0] < times) & (times < knots[-1]), times - knots[piece], 0)
        return torch.as_tensor(np.polyval(powers[:, piece], since) + 0j)

    if len(powers) == 1:  # a sample that repeats the last one needs no panel of its own
        return Samples(at, knots[1 + np.flatnonzero(np.diff(powers[0]))], 0)
    return Samples(at, knots, len(powers) - 1)


def from_interp1d(function: Any, name: str) -> Samples:
    """Outside its samples it does as SciPy does."""
    knots, degree = function.x, int(function._kind == "linear")
    if (spline := getattr(function, "_spline", None)) is not None:
        knots, degree = np.union1d(knots, spline.t), spline.k
    elif function._kind.startswith("nearest"):
        knots = np.union1d(knots[[0, -1]], (knots[1:] + knots[:-1]) / 2)

    def at(times: np.ndarray) -> Tensor:
        try:
            values = function(times)
        except ValueError as error:
            raise InputError(f"{name} does not cover the evolution: {error}") from None
        return torch.as_tensor(arrays.to_numpy(values, name))

    return Samples(at, knots.astype(float), degree)


def from_values(values: Tensor, times: np.ndarray, name: str) -> Samples:
    """QuTiP's reading: a cubic spline through the values at `times`, constant outside them."""
    from scipy.interpolate import BSpline, make_interp_spline

    if values.shape != times.shape or not np.diff(times).all():
        raise InputError(
            f"{name} must have a sample for each of the {len(times)} times, which must differ; "
            f"but has shape {tuple(values.shape)}. For other sample times, give "
            "qutip.coefficient(samples, tlist=..., order=...)"
        )
    if len(times) == 1:
        return constant(values[0])
    spline = make_interp_spline(times, np.zeros(len(times)), min(3, len(times) - 1))

    def basis(at: np.ndarray) -> Any:
        return BSpline.design_matrix(np.clip(at, times[0], times[-1]), spline.t, spline.k)

    factors = scipy.sparse.linalg.splu(basis(times).tocsc().astype(complex))
    return Samples(lambda at: _Spline.apply(values, factors, basis(at)), times, spline.k)


class _Spline(torch.autograd.Function):
    """The spline is linear in its samples, through two banded matrices."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, factors: Any, basis: Any) -> Tensor:
        ctx.factors, ctx.basis = factors, basis
        return values.new_tensor(basis @ factors.solve(values.numpy(force=True)))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        pulled = ctx.factors.solve(ctx.basis.T @ cotangent.numpy(force=True), "T")
        return cotangent.new_tensor(pulled), None, None
