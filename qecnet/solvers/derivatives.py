"""Making a derivative that would be wrong raise an error instead."""

from typing import Any

import torch
from torch import Tensor

from qecnet.errors import SolverError


def first_order(result: Tensor, what: str, *sources: Tensor | None) -> Tensor:
    """`result`, whose gradient is right and raises if it is differentiated again.

    `once_differentiable` does not do this: it misses a gradient that depends on the `sources`
    while its cotangent is constant, and the second derivative then comes out as zero.
    """
    trained = [source for source in sources if source is not None and source.requires_grad]
    if not trained or not torch.is_grad_enabled():
        return result
    return _FirstOrder.apply(result, what, *trained)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor, what: str, *sources: Tensor) -> Tensor:
        ctx.what, ctx.sources = what, sources
        return result.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return cotangent, None, *[None] * len(ctx.sources)
        return cotangent, None, *_Refusal.apply(ctx.what, cotangent, *ctx.sources)


class _Refusal(torch.autograd.Function):
    """Zeros, shaped like the sources, that cannot be differentiated."""

    @staticmethod
    def forward(ctx: Any, what: str, cotangent: Tensor, *sources: Tensor) -> tuple[Tensor, ...]:
        ctx.what = what
        return tuple(map(torch.zeros_like, sources))

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise SolverError(f"{ctx.what} has first derivatives only")
