"""Code words to start from, for any hardware. They are drawn at random; none is a known code."""

import numpy as np
import torch
from numpy.random import Generator

from qecnet.model.parameters import CodeWords
from qecnet.systems import System
from qecnet.systems.operators import mode_levels
from qecnet.training.search.descent import maximise

_ANCILLA_RATIO = 5  # a mode that decays this much faster than the first one stores nothing
_BARE = 0.95  # of the weight


class Anatomy:
    """Which states of a system can store information, and which channels are errors or resets."""

    def __init__(self, system: System, allowed: np.ndarray | None = None) -> None:
        """Slow modes count as storage, unless the system or `allowed` states say which are."""
        self.jumps = jumps = system.jump_ops([dissipator.rate for dissipator in system.dissipators])
        levels = mode_levels(system.dims)
        decay = (abs(jumps) ** 2).sum(1)  # [channel, state]
        singles = [(levels.sum(0) == 1) & (mode == 1) for mode in levels]
        rates = np.array([decay[:, single].sum() for single in singles])
        is_ancilla = rates > _ANCILLA_RATIO * rates[0]
        is_ancilla &= rates[0] > 0
        if allowed is not None or system.storage != (0,):
            is_ancilla = ~np.isin(np.arange(len(levels)), system.storage)
        self.storage = np.flatnonzero(levels[is_ancilla].sum(0) == 0)
        if allowed is not None:
            self.storage = self.storage[allowed[self.storage]]
        self.excitations = levels.sum(0)[self.storage]
        # An exit is the channel that resets an excited ancilla. It leaves the storage states alone.
        channels = [
            decay[:, single].sum(1).argmax()
            for single, ancilla in zip(singles, is_ancilla, strict=True)
            if ancilla and decay[:, single].any()
        ]
        self.exits = [system.decay_ops[channel] for channel in channels]
        self.exit_rates = [system.dissipators[channel].rate for channel in channels]
        inside = np.ix_(self.storage, self.storage)
        errors = [jump for jump in system.idle_jump_ops() if jump[inside].any()]
        self.errors = sorted(errors, key=lambda jump: -np.linalg.norm(jump[inside][:, :2]))
        self.bare_rate = max(rates[~is_ancilla].max(), 1e-300)  # of one quantum in the storage
        self.storage_errors = [jump[inside] for jump in self.errors]


def is_bare(system: System, code: np.ndarray) -> bool:
    """Whether the code is little more than unprotected storage, which is the commonest trap."""
    if len(code) < 2:
        return False
    # Any one mode of the storage, or any mixture of them, with at most one quantum for a qubit.
    quanta = mode_levels(system.dims).sum(0)
    is_low = np.linalg.norm(code[:, quanta < len(code)]) ** 2 > _BARE * len(code)
    vacuum = np.linalg.norm(code[:, 0]) ** 2
    return bool(is_low and vacuum > _BARE)


def gaussian(rng: Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _envelope(anatomy: Anatomy, rng: Generator) -> np.ndarray:
    return np.exp(-anatomy.excitations / rng.uniform(2, 8))


def _random_words(anatomy: Anatomy, count: int, rng: Generator) -> np.ndarray:
    return gaussian(rng, count, len(anatomy.storage)) * _envelope(anatomy, rng)


def _sparse_words(anatomy: Anatomy, count: int, rng: Generator) -> np.ndarray:
    """Each word on its own few basis states."""
    size, odds = len(anatomy.storage), _envelope(anatomy, rng)
    each = min(int(rng.choice([1, 1, 2, 3])), size // count)
    states = rng.choice(size, (count, each), replace=False, p=odds / odds.sum())
    words = np.zeros((count, size))
    np.put_along_axis(words, states, rng.normal(size=states.shape), axis=1)
    return words


def _symmetric_words(anatomy: Anatomy, count: int, rng: Generator) -> np.ndarray:
    """Each word on its own comb of excitation numbers, so that the code has a rotation symmetry."""
    highest = anatomy.excitations.max() + 1
    if highest < count:
        return _knill_laflamme_words(anatomy, count, rng)
    spacing = min(rng.integers(max(2, count), count + 3), highest)
    combs = anatomy.excitations % spacing == rng.choice(spacing, (count, 1), replace=False)
    return _toward_correctable(anatomy, _random_words(anatomy, count, rng).real * combs, rng)


def _knill_laflamme_words(anatomy: Anatomy, count: int, rng: Generator) -> np.ndarray:
    return _toward_correctable(anatomy, _random_words(anatomy, count, rng), rng)


def _toward_correctable(anatomy: Anatomy, words: np.ndarray, rng: Generator) -> np.ndarray:
    """A few steps down the Knill–Laflamme violation, plus a small cost on the error rate."""
    if not anatomy.storage_errors:
        return words
    errors = torch.from_numpy(np.array(anatomy.storage_errors[:4]))
    errors = errors / (errors[:, :, :2].norm() or errors.norm())
    products = errors.mH[:, None] @ errors
    conditions = torch.cat([errors, products.flatten(0, 1)])
    decay, price = products.diagonal().sum(-1), 10 ** rng.uniform(-2.3, -1)
    free, allowed = CodeWords(*words.shape), torch.from_numpy(words != 0)[..., None]
    free.set(words)
    free.raw.register_hook(lambda gradient: gradient * allowed)

    def merit() -> torch.Tensor:
        code = free()
        blocks = code.conj() @ conditions @ code.T
        uniform = blocks.diagonal(0, 1, 2).sum(1).abs().square().sum() / len(code)
        error_rate = (code.conj() @ decay @ code.T).diagonal().real.mean()
        return uniform - blocks.abs().square().sum() - price * error_rate

    maximise(merit, free.parameters(), int(rng.integers(8, 40)))
    return free().numpy(force=True)


# Each kind of start: how it draws rows on the storage states.
WORDS = {
    "knill_laflamme": _knill_laflamme_words,
    "random": _random_words,
    "sparse": _sparse_words,
    "symmetric": _symmetric_words,
}
