"""Skipping cycles by linear prediction of the states (dynamic mode decomposition).

Every cycle applies the same channel. Once its fast modes have died out, the states Xₖ after cycle
k obey a short linear recurrence of some *order* p,

    Xₖ₊₁ ≈ A₁Xₖ + A₂Xₖ₋₁ + … + AₚXₖ₋ₚ₊₁.

Here Xₖ is a stack of b Hermitian matrices, and each Aᵢ is a real b × b matrix that mixes them. The
Aᵢ are fitted by least squares to the latest cycle. A power of the recurrence's companion matrix
then gives the states any number of cycles later. See P. J. Schmid, J. Fluid Mech. 656, 5 (2010).

The residual of the fit recurs in each later cycle, and a channel does not amplify it. So the error
of the prediction is at most that residual times the sum of the recurrence's impulse response.
Cycles are skipped only when this bound is within the tolerance. A *cycle* is any step that
repeats: `qecnet.slow_noise` has the steps between its hops, and `Repetition` those cycles of
pulses for which no Krylov space serves.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MAX_ORDER = 8
_MAX_HISTORY_BYTES = 2**27  # large states get a lower order, to stay within this
_RIDGE = 1e-15  # relative; it keeps the fit solvable when a state has decayed to nothing
_RESPONSE_SAMPLES = 8  # the impulse response is sampled at steps of an eighth of the time so far


class _Recurrence(NamedTuple):
    """A fitted recurrence of order p.

    Attributes:
        companion: the matrix that advances the states of p cycles, stacked with the oldest
            first, by one cycle. Its shape is (pb, pb).
        state_count: the number b of states in each cycle.
    """

    companion: Tensor
    state_count: int

    @classmethod
    def fit(cls, gram: Tensor, state_count: int) -> "_Recurrence":
        """Solve the normal equations, given the inner products of the states of p + 1 cycles."""
        earlier = slice(None, -state_count)
        newest = slice(-state_count, None)
        earlier_gram = gram[earlier, earlier]
        size = len(earlier_gram)
        ridge = _RIDGE * earlier_gram.trace() * torch.eye(size)
        coefficients = torch.linalg.solve(earlier_gram + ridge, gram[earlier, newest]).T
        # The first rows move each cycle's states one place toward the oldest. The last rows
        # give the new states.
        shift = torch.eye(size, dtype=gram.dtype)[state_count:]
        return cls(torch.cat([shift, coefficients]), state_count)

    @property
    def order(self) -> int:
        return len(self.companion) // self.state_count

    def error_growth(self, cycles: int) -> float:
        """Estimate the impulse response to an error in the newest states, summed over `cycles`.

        After k cycles the response is the norm of the block of companionᵏ that takes the newest
        states to the newest. The sum is taken in growing strides of several cycles, and each
        stride counts with the larger of the responses at its two ends.
        """
        if self.order == 1:  # then the recurrence is the channel itself, which amplifies nothing
            return cycles

        companion = self.companion.numpy()
        newest = slice(-self.state_count, None)
        power = np.eye(len(companion))
        total = 0.0
        elapsed = 0
        with np.errstate(all="ignore"):  # an unstable fit overflows, and is then rejected
            while elapsed < cycles and math.isfinite(total):
                stride = min(1 + elapsed // _RESPONSE_SAMPLES, cycles - elapsed)
                response_before = np.linalg.norm(power[newest, newest])
                power = power @ np.linalg.matrix_power(companion, stride)
                response_after = np.linalg.norm(power[newest, newest])
                total += stride * max(response_before, response_after)
                elapsed += stride
        return float(total)


class History:
    """The states at the ends of the latest cycles, from which later ones can be predicted.

    Args:
        states: the Hermitian matrices before the first cycle, shape (b, n, n).
    """

    def __init__(self, states: Tensor) -> None:
        self._state_count = len(states)
        self._max_order = int(np.clip(_MAX_HISTORY_BYTES // states.nbytes, 1, _MAX_ORDER))
        self._states = [states]
        # The same states as real vectors without gradients, and all their inner products.
        self._vectors = _real_vectors(states.detach())
        self._gram = self._vectors @ self._vectors.T

    def append(self, states: Tensor) -> None:
        """Add the states after one more cycle, and forget those that no fit needs any more."""
        # A fit of the highest order p needs p + 1 cycles: the last p, and the new one.
        kept_count = self._max_order * self._state_count
        new_vectors = _real_vectors(states.detach())
        self._states = [*self._states[-self._max_order :], states]
        self._vectors = torch.cat([self._vectors[-kept_count:], new_vectors])

        # Only the inner products with the new states have to be computed.
        new_rows = new_vectors @ self._vectors.T
        # The matrix is symmetric, so the old rows gain the transpose of the new ones.
        new_columns = new_rows.T[: -self._state_count]
        old_rows = torch.cat([self._gram[-kept_count:, -kept_count:], new_columns], dim=1)
        self._gram = torch.cat([old_rows, new_rows])

    def predict(self, cycles: int, tolerance: float) -> Tensor | None:
        """Return the states so many `cycles` later, or None if they might miss the `tolerance`."""
        for order in self._usable_orders():
            recurrence = self._fit_recurrence(order)
            residual = self._one_step_residual(recurrence)
            if residual >= tolerance:
                continue
            error_bound = residual * recurrence.error_growth(cycles)
            if error_bound < tolerance:
                return self._extrapolate(recurrence, cycles)
        return None

    def _usable_orders(self) -> list[int]:
        """Try the first order, and then the highest once enough cycles have been seen."""
        if 1 < self._max_order < len(self._states):
            return [1, self._max_order]
        return [1]

    def _fit_recurrence(self, order: int) -> _Recurrence:
        size = (order + 1) * self._state_count
        return _Recurrence.fit(self._gram[-size:, -size:], self._state_count)

    def _one_step_residual(self, recurrence: _Recurrence) -> float:
        """Return the norm of the error with which the recurrence gives the newest states."""
        count = self._state_count
        newest = self._vectors[-count:]
        earlier = self._vectors[-(recurrence.order + 1) * count : -count]
        predicted = recurrence.companion[-count:] @ earlier
        return (newest - predicted).norm().item()

    def _extrapolate(self, recurrence: _Recurrence, cycles: int) -> Tensor:
        """Apply the recurrence so many times to the latest states."""
        count = self._state_count
        states = torch.cat(self._states[-(recurrence.order + 1) :])
        companion = recurrence.companion
        if states.requires_grad:
            companion = companion + self._gradient_of_fit(states)
        # The last rows of the power give the final states from those of the latest p cycles. The
        # fit needed one cycle more, which `states[count:]` drops.
        weights = companion.matrix_power(cycles)[-count:]
        return torch.tensordot(weights + 0j, states[count:], dims=1)

    def _gradient_of_fit(self, states: Tensor) -> Tensor:
        """Return zeros that carry the gradient of the companion matrix to the `states`.

        The fit is ill-conditioned, so other rounding errors in the inner products can give
        another recurrence, even an unstable one. Only the one whose error was bounded may be
        applied, and so a second fit contributes no values.
        """
        vectors = _real_vectors(states)
        products = vectors @ vectors.T
        size = len(products)
        gram = self._gram[-size:, -size:] + (products - products.detach())
        companion = _Recurrence.fit(gram, self._state_count).companion
        return companion - companion.detach()


def _real_vectors(states: Tensor) -> Tensor:
    """Flatten Re ρ + Im ρ, which has the same inner products as the Hermitian matrices ρ.

    Re ρ is symmetric and Im ρ is antisymmetric, so the cross terms vanish.
    """
    return (states.real + states.imag).flatten(1)
