"""Telling codes apart, and the ranked list of distinct ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qecnet.analysis import lifetime_gain, similarity
from qecnet.analysis.flips import Flips, held_qubit
from qecnet.analysis.phase_space import mode_first, photon_distributions
from qecnet.errors import SolverError
from qecnet.inputs import files
from qecnet.scheme import Scheme
from qecnet.systems import System
from qecnet.systems.operators import is_oscillator
from qecnet.training.search.starts import is_bare
from qecnet.training.search.tasks import Candidate

FORMAT_VERSION = 1
SAME_CODE = 0.975  # overlap; the two variants of the √3 code have 0.95


class CodeMatcher:
    """Compares codes up to logical basis and, in an oscillator, rotation and displacement.

    Unless `plain`, it also recognises the bare qubit, and ignores each storage mode's own phase.
    """

    def __init__(self, system: System, plain: bool = False) -> None:
        self.plain = plain
        self.system, self.dims = system, system.dims
        self.mode, *others = system.storage
        self.in_phase_space = not others and is_oscillator(system.dims, system.decay_ops, self.mode)
        self._centred: dict[str, np.ndarray] = {}

    def is_bare(self, candidate: Candidate) -> bool:
        return not self.plain and is_bare(self.system, candidate.code)

    def overlap(self, first: Candidate, second: Candidate) -> float:
        if not self.plain and len(self.system.storage) > 1:
            # Each mode has a phase of its own, so only the moduli of the projectors are compared.
            one, other = (abs(c.code.T @ c.code.conj()) for c in (first, second))
            return float(np.vdot(one, other)) / len(first.code)
        if not self.in_phase_space:
            return similarity.subspace_overlap(first.code, second.code)
        one, other = self._state(first), self._state(second)
        if np.vdot(abs(one), abs(other)) < SAME_CODE:  # a cheap bound on any rotation
            return 0.0
        return similarity.rotated_overlap(one, other)

    def _state(self, candidate: Candidate) -> np.ndarray:
        if candidate.name not in self._centred:
            state = similarity.centred_state(*mode_first(candidate.code, self.dims, self.mode))
            self._centred[candidate.name] = state / np.linalg.norm(state)
        return self._centred[candidate.name]

    def groups(self, candidates: Iterable[Candidate]) -> list[list[Candidate]]:
        """Candidates with the same code, best first within and between groups."""
        groups: list[list[Candidate]] = []
        for candidate in ranked(candidates):
            index = self.match(candidate, [group[0] for group in groups])
            if index is None:
                groups.append([candidate])
            else:
                groups[index].append(candidate)
        return groups

    def match(self, candidate: Candidate, leaders: list[Candidate]) -> int | None:
        overlaps = [self.overlap(candidate, leader) for leader in leaders]
        return int(np.argmax(overlaps)) if max(overlaps, default=0) >= SAME_CODE else None


def ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: (-candidate.fidelity, candidate.name))


@dataclass
class Entry:
    """One distinct code, with the best drives that were found for it.

    Attributes:
        scheme: the code and those drives.
        fidelity: on the full problem.
        found: the number of independent starts that ended at this code.
        found_by_perturbation: the number of perturbed candidates that did.
        kind: of the start that did best.
        shows_gain: whether `row` includes the lifetime gain.
        shows_flips: whether it includes the two flip times.

    Example:
        >>> from qecnet import AQECModel, oscillator_with_ancilla
        >>> from qecnet.training.search import Entry
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> model.set_code([[1, 0, 0], [0, 0, 1]])
        >>> row = Entry(model.to_scheme(), 0.9, 1, 0, "sparse").row(rank=1)
        >>> row["levels"], round(row["photon_number"], 6)
        ('{0} {2}', 1.0)
    """

    scheme: Scheme
    fidelity: float
    found: int
    found_by_perturbation: int
    kind: str
    shows_gain: bool = False
    shows_flips: bool = False

    @cached_property
    def gain(self) -> float | None:
        """The lifetime over that of unprotected storage; None if its decay is not resolved."""
        try:
            gain = lifetime_gain(self.scheme)
        except SolverError:
            return None
        return gain if np.isfinite(gain) else None

    def row(self, rank: int) -> dict[str, Any]:
        """This entry as a row of `leaderboard.csv`.

        Args:
            rank: its place, counted from 1.

        Returns:
            Plain values by column. "levels" lists the photon numbers that hold over 2% of a word.
        """
        photons = photon_distributions(self.scheme.code, self.scheme.dims, self.scheme.storage)
        levels = ["{" + ",".join(map(str, np.flatnonzero(word > 0.02))) + "}" for word in photons]
        qubit = held_qubit(self.scheme) if self.shows_flips else None
        flips = Flips.of(qubit, self.scheme)[:2] if qubit else (None, None)
        return {
            "rank": rank,
            "fidelity": self.fidelity,
            **({"gain": self.gain} if self.shows_gain else {}),
            **(dict(zip(Flips._fields, flips, strict=False)) if self.shows_flips else {}),
            "photon_number": float(photons.mean(0) @ np.arange(photons.shape[1])),
            "found": self.found,
            "found_by_perturbation": self.found_by_perturbation,
            "kind": self.kind,
            "levels": " ".join(levels),
            "scheme": f"leaderboard/{rank:02}.npz",
        }


def save_leaderboard(entries: list[Entry], folder: files.PathLike, **facts: Any) -> None:
    """Write `leaderboard.json`, `leaderboard.csv`, and each scheme as `leaderboard/NN.npz`.

    Args:
        entries: best first, as in `SearchResult.leaderboard`.
        folder: it is created if need be.
        **facts: further keys for the JSON file.

    Example:
        >>> from qecnet import AQECModel, oscillator_with_ancilla
        >>> from qecnet.training.search import Entry, save_leaderboard
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> save_leaderboard([Entry(model.to_scheme(), 0.9, 1, 0, "random")], "found", seed=0)
        >>> from qecnet import Scheme
        >>> Scheme.load("found/leaderboard/01.npz").is_close(model.to_scheme())
        True
    """
    folder = Path(folder)
    rows = [entry.row(rank) for rank, entry in enumerate(entries, 1)]
    for entry, row in zip(entries, rows, strict=True):
        entry.scheme.save(folder / row["scheme"])
    files.write_csv(folder / "leaderboard.csv", list(rows[0]), rows)
    content = {"format_version": FORMAT_VERSION, **facts, "entries": rows}
    files.write_json(folder / "leaderboard.json", content)
