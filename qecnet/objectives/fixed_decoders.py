"""Decoders that a user fixes. They are the step between an `Evolution` and an objective.

A decoder has Kraus operators Kᵣ from the m states of the storage modes to the d logical states,
with Σᵣ Kᵣ†Kᵣ ≤ 1. What they do not catch becomes the fully mixed logical state:

    𝒟(ρ) = Σᵣ KᵣρKᵣ† + (Tr ρ − Σᵣ Tr KᵣρKᵣ†) · 1/d.

Calling a decoder on an `Evolution` gives one whose `channel` ends with 𝒟, so that any objective
then scores the decoded state. There are three fixed decoders:

- `"words"` projects on the code words.
- `"loss"` is the transpose (Petz) recovery for the errors Eᵣ = 1 and a of each storage mode,
  Kᵣ = P Eᵣ† (Σₛ Eₛ P Eₛ†)^(−1/2), where P projects on the code. See Barnum and Knill, J. Math.
  Phys. 43, 2097 (2002).
- Another scheme lends its best decoder at the same time, which then acts in that scheme's frame.

The decoder `"best"` is not fixed, since it adapts to the scheme; see `qecnet.objectives.decoding`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs.arrays import storage_states
from qecnet.objectives.decoding import best_decoder
from qecnet.objectives.fidelities import average_fidelity
from qecnet.protection import Dynamics, Protection
from qecnet.protection.evolution import Evolution, hermitian_states, observe, outer_products
from qecnet.protection.state_cache import StatePath
from qecnet.scheme import DecoderChoice, Scheme
from qecnet.scheme_decoder import describe_decoder
from qecnet.systems.cropping import resized
from qecnet.systems.operators import destroy, mode_levels

# Each iteration multiplies a small singular value by 1.5. This many raise a value of 1e-7 to 1,
# while a value that is only rounding error stays below 1e-7.
_POLAR_ITERATIONS = 46
# The best decoder is arbitrary on states that its own scheme populates less than this.
_MIN_POPULATION = 1e-9
_MAX_CACHED_DECODERS = 256
_MIN_INITIAL_FIDELITY = 0.9

Decoding = Callable[[Evolution], Evolution]


def decoded_operators(kraus: Tensor, stored: Tensor) -> Tensor:
    """Apply 𝒟, with Kraus operators of shape (r, d, m), to operators of shape (..., m, m)."""
    caught = torch.einsum("rka,...ab,rlb->...kl", kraus, stored, kraus.conj())
    return with_traces(caught, _trace(stored))


def with_traces(operators: Tensor, traces: Tensor) -> Tensor:
    """Add to each logical operator as much of the fully mixed state as gives it that trace."""
    word_count = operators.shape[-1]
    missing = traces - _trace(operators)
    fully_mixed = torch.eye(word_count, device=operators.device) / word_count
    return operators + missing[..., None, None] * fully_mixed


def _trace(operators: Tensor) -> Tensor:
    return operators.diagonal(dim1=-2, dim2=-1).sum(-1)


class FixedDecoder(ABC):
    """A decoder that does not adapt to what became of the code."""

    @abstractmethod
    def kraus(self, evolution: Evolution) -> Tensor:
        """Its Kraus operators, shape (r, d, m), for the words and the time of an `evolution`."""

    def __call__(self, evolution: Evolution) -> Evolution:
        channel = decoded_operators(self.kraus(evolution), evolution.stored())
        earlier = tuple(self(each) for each in evolution.earlier)
        return replace(evolution, channel=channel, earlier=earlier)


class WordProjection(FixedDecoder):
    """The decoder `"words"`."""

    def kraus(self, evolution: Evolution) -> Tensor:
        return _stored_words(evolution).conj()[None]


class LossRecovery(FixedDecoder):
    """The decoder `"loss"`."""

    def kraus(self, evolution: Evolution) -> Tensor:
        words = _stored_words(evolution)
        storage_dims = [evolution.dims[mode] for mode in evolution.storage]
        error_words = [words]
        for lowering in _lowering_operators(storage_dims):
            error_words.append(words @ torch.from_numpy(lowering).to(words).T)
        # Let the rows of A be the ⟨ψᵢ|Eᵣ†. The Kᵣ are then the blocks of A(A†A)^(−1/2).
        bras = torch.cat(error_words).conj()
        return _polar_factor(bras).reshape(len(error_words), *words.shape)


class BorrowedDecoder(FixedDecoder):
    """The best decoder of another scheme, the `lender`, for codes under that `protection`."""

    def __init__(self, lender: Scheme, protection: Protection) -> None:
        self._lender = lender
        self._lender_dims = [lender.dims[mode] for mode in lender.storage]
        self._code = torch.from_numpy(lender.code)
        self._kraus_by_time: dict[float, np.ndarray] = {}

        # How much faster the frame of each storage mode turns here than it does for the lender.
        self.frame_offsets = np.zeros(len(lender.storage))
        own_frames = protection.frame_frequencies()
        lender_frames = lender.protection.frame_frequencies()
        if own_frames is not None and lender_frames is not None:
            self.frame_offsets = own_frames - lender_frames

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self._lender.dynamics()

    @cached_property
    def _states(self) -> StatePath:
        return self._dynamics.path(hermitian_states(self._code))

    def __getstate__(self) -> dict[str, object]:
        """Leave out the dynamics, which cannot always be pickled, and are rebuilt on demand."""
        left_out = ("_dynamics", "_states")
        return {name: value for name, value in vars(self).items() if name not in left_out}

    def kraus(self, evolution: Evolution) -> Tensor:
        time = evolution.elapsed
        if time not in self._kraus_by_time:
            if len(self._kraus_by_time) >= _MAX_CACHED_DECODERS:
                self._kraus_by_time.clear()
            self._kraus_by_time[time] = self._lenders_kraus(time)

        # Levels that only one of the two schemes has are not caught.
        storage_dims = [evolution.dims[mode] for mode in evolution.storage]
        kraus = resized(self._kraus_by_time[time], self._lender_dims, storage_dims, axes=1)
        levels = np.indices(storage_dims).reshape(len(storage_dims), -1)
        into_lenders_frame = np.exp(-1j * time * self.frame_offsets @ levels)
        return torch.from_numpy(kraus * into_lenders_frame).to(evolution.operators)

    def _lenders_kraus(self, time: float) -> np.ndarray:
        """The lender's best decoder, on the states that the lender reaches by that `time`."""
        with torch.no_grad():
            states = self._states.at(time)
            evolution = self._dynamics.observe(self._code, states, self._lender.dims, time)
        mean_state = np.einsum("iiab->ab", evolution.stored().numpy()) / len(self._code)
        populations, eigenstates = np.linalg.eigh(mean_state)
        reached = eigenstates[:, populations > _MIN_POPULATION]
        kraus = best_decoder(evolution).kraus
        return kraus @ reached @ reached.conj().T  # projected on the reached states


def fixed_decoder(choice: DecoderChoice, protection: Protection) -> FixedDecoder | None:
    """Build the decoder that a user chose. It is None if they chose `"best"`, or none at all."""
    if isinstance(choice, Scheme):
        return BorrowedDecoder(choice, protection)
    if choice == "words":
        return WordProjection()
    if choice == "loss":
        return LossRecovery()
    return None


def decoding_of(scheme: Scheme) -> Decoding:
    """The step that applies a scheme's fixed decoder. Without one, it changes nothing."""
    decoder = fixed_decoder(scheme.decoder, scheme.protection)
    return decoder or _unchanged


def misfit_warnings(scheme: Scheme) -> list[str]:
    """A warning if a scheme's fixed decoder fails on the code words even at time zero."""
    if not scheme.has_fixed_decoder:
        return []
    code = torch.from_numpy(scheme.code)
    operators = outer_products(hermitian_states(code))
    untouched = observe(code, operators, scheme.dims, scheme.storage)
    decode = decoding_of(scheme)
    fidelity = average_fidelity(decode(untouched)).item()
    if fidelity > _MIN_INITIAL_FIDELITY:
        return []
    return [
        f"{describe_decoder(scheme.decoder_name)} does not fit these code words: even at time zero "
        f"it returns them with a fidelity of only {fidelity:.3f}"
    ]


def phase_rate(scheme: Scheme) -> float:
    """Estimate how fast the words' levels gain relative phases in the decoder's frame, in rad/µs.

    It is the standard deviation of the energies in that frame, over the words' mean populations.
    """
    levels = mode_levels(scheme.dims)[list(scheme.storage)]
    hamiltonian, _ = scheme.slices()[0]
    energies = hamiltonian.diagonal().real
    frames = scheme.protection.frame_frequencies()
    if frames is not None:  # the Hamiltonian of a device is that in the laboratory's frame
        energies = energies - frames @ levels
    decoder = fixed_decoder(scheme.decoder, scheme.protection)
    if isinstance(decoder, BorrowedDecoder):
        energies = energies + decoder.frame_offsets @ levels
    populations = (abs(scheme.code) ** 2).mean(axis=0)
    deviations = energies - populations @ energies
    return float(np.sqrt(populations @ deviations**2))


def _unchanged(evolution: Evolution) -> Evolution:
    return evolution


def _stored_words(evolution: Evolution) -> Tensor:
    """The words as orthonormal kets of the storage modes alone, shape (d, m)."""
    words = evolution.code[:, storage_states(evolution.dims, evolution.storage)]
    # The words of ideal drives may have a part in which an ancilla is excited. Without that part
    # they are no longer quite orthonormal.
    return _polar_factor(words)


def _lowering_operators(dims: list[int]) -> list[np.ndarray]:
    """The lowering operator of each of the modes with these cutoffs, on all of them together."""
    operators = []
    for mode, levels in enumerate(dims):
        before = np.eye(math.prod(dims[:mode]))
        after = np.eye(math.prod(dims[mode + 1 :]))
        operators.append(np.kron(np.kron(before, destroy(levels)), after))
    return operators


def _polar_factor(matrix: Tensor) -> Tensor:
    """Set each nonzero singular value of a wide matrix to 1, by the Newton–Schulz iteration.

    An SVD has no gradient where two singular values are equal, as they are for every good code.
    See Higham, Functions of Matrices (2008), section 8.3.
    """
    # The iteration converges if no singular value exceeds 1.
    factor = matrix / torch.linalg.matrix_norm(matrix.detach()).clamp(min=1)
    for _ in range(_POLAR_ITERATIONS):
        factor = 1.5 * factor - 0.5 * (factor @ factor.mH) @ factor
    return factor
