"""Finding a rotating frame in which chosen terms are static, and the tones that allow one.

A state may rotate at any frequency, and so may a whole jump operator. That makes static every
term that closes no loop. Around a loop, such as a photon's loss and its return along two
different paths, the tones' frequencies must add up, and so are moved a little.
"""

import numpy as np

from qecnet.solvers.terms import Terms

_ZERO = 1e-7


class Frame:
    """State k rotates at its energy plus η[k], where η is linear in the offsets x of the tones.

    Attributes:
        offsets: the least x for which all locked terms are static.
        free: the projector on the changes of x that keep them so.
        loops: for each loop that was met, the weights w and the mismatch m: it closes if w·x = −m.
    """

    def __init__(self, states: int, tones: int, lines: int) -> None:
        self._states, self._unknowns = states, states + lines
        # Each η and each line's frequency, in terms of those still free, of x, and of 1.
        self._table = np.eye(self._unknowns, self._unknowns + tones + 1)
        self.offsets, self.free = np.zeros(tones), np.eye(tones)
        self.loops: list[tuple[np.ndarray, float]] = []

    def lock(
        self, terms: Terms, slopes: np.ndarray, room: np.ndarray, lines: np.ndarray | None = None
    ) -> None:
        """Make each term static in turn, unless that takes an offset beyond its `room`.

        `slopes[term, tone]` is how a term's frequency moves with x. Terms of one of `lines` only
        have to share a frequency.
        """
        table, count = self._table, self._unknowns
        for k, (row, column) in enumerate(zip(terms.rows, terms.columns, strict=True)):
            frequency = table[row] - table[column]
            if lines is not None:
                frequency -= table[self._states + lines[k]]
            frequency[count:-1] += slopes[k]
            frequency[-1] += terms.frequencies[k]
            # The last unknown goes first, so that the ground state keeps its energy.
            if len(unknown := np.flatnonzero(abs(frequency[:count]) > _ZERO)):
                users = np.flatnonzero(table[:, unknown[-1]])
                pivot = frequency / frequency[unknown[-1]]
                table[users] -= np.outer(table[users, unknown[-1]], pivot)
            else:
                self._close_loop(frequency[count:-1], frequency[-1], room)

    def _close_loop(self, slope: np.ndarray, constant: float, room: np.ndarray) -> None:
        if abs(slope).max(initial=0) > _ZERO:
            self.loops.append((slope.round(6), float(constant)))
        direction = self.free @ slope
        if (norm := direction @ direction) > _ZERO:
            offsets = self.offsets - direction * (slope @ self.offsets + constant) / norm
            if (abs(offsets) <= room + _ZERO).all():
                self.offsets, self.free = offsets, self.free - np.outer(direction, direction) / norm

    def shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the constant for which η = matrix @ x + constant."""
        part = self._table[: self._states, self._unknowns :]
        return part[:, :-1], part[:, -1]

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """x and η at an arbitrary allowed point, where terms coincide only if they always do."""
        offsets = self.offsets + self.free @ (0.1 * np.sin(np.arange(1, len(self.free) + 1) ** 2))
        matrix, constant = self.shifts()
        return offsets, matrix @ offsets + constant

    def frequencies(self, terms: Terms, slopes: np.ndarray) -> np.ndarray:
        """Of the terms in this frame, at the point of `sample`."""
        offsets, shifts = self.sample()
        return terms.frequencies + slopes @ offsets + shifts[terms.rows] - shifts[terms.columns]
