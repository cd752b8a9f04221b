"""The figures of a logical gate: its leakage, and its error when it is repeated.

A scheme with a `target` performs that gate once in each duration. Its fidelity is the average over
all logical states, after a fixed decoder.
"""

from typing import NamedTuple

import torch

from qecnet.analysis.channels import LogicalChannel
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError
from qecnet.objectives.fixed_decoders import WordProjection
from qecnet.objectives.gates import name_of_gate
from qecnet.objectives.scheme_values import ideal_gate
from qecnet.protection.evolution import Evolution
from qecnet.scheme import Scheme

REPETITIONS = (1, 2, 3, 4, 6, 8, 12, 16)

# There is a warning if decoding between two gates lowers their error by more than this factor.
_MAX_GAIN_FROM_DECODER = 2
_MIN_ERROR = 1e-5  # a smaller error may come from the solver


class GateFigures(NamedTuple):
    """What `gate_figures` returns.

    Attributes:
        name: that of the gate, or None if it has none.
        leakage: the mean probability that one gate leaves the storage outside the code words.
        repetitions: numbers of gates that are played in a row.
        errors: 1 − F after each of those numbers, with the decoder applied once at the end.
        errors_if_decoded_each_time: the same, if the decoder and a perfect encoding followed each
            gate. No hardware does that, so it shows only what a correction could repair.
    """

    name: str | None
    leakage: float
    repetitions: list[int]
    errors: list[float]
    errors_if_decoded_each_time: list[float]

    @classmethod
    def of(cls, path: Trajectory) -> "GateFigures":
        """The figures of the gate whose evolution is this `path`."""
        scheme = path.scheme
        if scheme.target is None:
            raise InputError("this scheme is a memory: it has no target gate")
        after_one_gate = path.at(scheme.duration)
        channel = LogicalChannel.of(scheme, after_one_gate)

        errors = []
        errors_if_decoded = []
        for count in REPETITIONS:
            time = count * scheme.duration
            errors.append(1 - path.fidelity(time))
            ideal = ideal_gate(scheme, time)
            errors_if_decoded.append(1 - channel.repeated(count).fidelity(ideal))
        return cls(
            name_of_gate(scheme.target),
            leakage_of(after_one_gate),
            list(REPETITIONS),
            errors,
            errors_if_decoded,
        )

    def warnings(self) -> list[str]:
        """A warning if the gate's fidelity rests on a decoder that follows each gate."""
        two_gates = self.repetitions.index(2)
        in_a_row = self.errors[two_gates]
        with_decoder = self.errors_if_decoded_each_time[two_gates]
        if in_a_row <= _MAX_GAIN_FROM_DECODER * with_decoder + _MIN_ERROR:
            return []
        return [
            f"this gate relies on a perfect correction after it: {self.leakage:.1%} of the "
            f"population ends outside the code words. Two gates in a row have an error of "
            f"{in_a_row:.3g}, against {with_decoder:.3g} with that correction between them. If "
            'none follows in your experiment, train with the decoder "words"'
        ]


def gate_figures(scheme: Scheme) -> GateFigures:
    """The leakage of a logical gate, and its error against the number of repetitions.

    Args:
        scheme: of any kind, with a `target`.

    Returns:
        The `GateFigures`.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> drive = 1.5 * qutip.sigmax()  # turns a qubit by 3 rad, and not quite by π
        >>> gate = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [], target=qutip.sigmax())
        >>> [round(error, 4) for error in analysis.gate_figures(gate).errors[:2]]
        [0.0033, 0.0133]
    """
    return GateFigures.of(Trajectory(scheme))


def leakage_of(evolution: Evolution) -> float:
    """The probability that the storage is outside the code words, averaged over the words."""
    (bras,) = WordProjection().kraus(evolution)
    mean_state = torch.einsum("iiab->ab", evolution.stored()) / len(bras)
    inside = (bras @ mean_state @ bras.mH).trace()
    outside = mean_state.trace() - inside
    return max(outside.real.item(), 0.0)
