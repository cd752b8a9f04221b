"""The errors of a memory or a gate as Pauli probabilities, for the simulation of an outer code.

The logical channel is written as the ideal gate, followed by an error

    ℰ(ρ) = Σ χ[P, Q] P ρ Q,

where P and Q run over the Pauli strings. *Twirling* keeps only the diagonal of χ, which has the
probabilities. See Geller and Zhou, Phys. Rev. A 88, 012314 (2013).
"""

from typing import NamedTuple

import numpy as np

from qecnet.analysis.channels import LogicalChannel
from qecnet.analysis.gates import leakage_of
from qecnet.analysis.logical_states import transfer_basis
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError, warn_of_result
from qecnet.inputs import arrays
from qecnet.objectives.rotations import best_phases
from qecnet.objectives.scheme_values import ideal_gate
from qecnet.scheme import Scheme
from qecnet.scheme_decoder import NO_DECODER, describe_decoder

_WORD_COUNTS = (2, 4)  # Stim has channels for one qubit and for two
# A probability below this multiple of the solver's tolerance may be the solver's own error.
_RESOLVED_TOLERANCES = 10


class PauliErrors(NamedTuple):
    """What `pauli_errors` returns.

    Attributes:
        probabilities: of each Pauli error, in Stim's order: X, Y, Z; or IX, IY, IZ, XI, … ZZ.
        off_diagonal: the norm of the elements of χ that twirling has discarded. They come from
            coherent errors, and from decay toward one state. If it is not well below the sum of
            the probabilities, errors may build up faster than the outer simulation says.
        leakage: the probability that the storage ends outside the code words. The probabilities
            assume that the decoder brings it back at once, and without error.
        decoder: the name of that decoder.
    """

    probabilities: dict[str, float]
    off_diagonal: float
    leakage: float
    decoder: str

    @property
    def instruction(self) -> str:
        """Stim's instruction without its targets, such as "PAULI_CHANNEL_1(0.01, 0, 0.02)"."""
        qubit_count = len(next(iter(self.probabilities)))
        arguments = ", ".join(f"{value:.6g}" for value in self.probabilities.values())
        return f"PAULI_CHANNEL_{qubit_count}({arguments})"

    @property
    def discarded(self) -> str:
        """A sentence on what the probabilities leave out."""
        total = sum(self.probabilities.values())
        return (
            f"The Pauli errors add up to {total:.3g}. Twirling has discarded terms of norm "
            f"{self.off_diagonal:.2g}, and {self.leakage:.2g} of leakage is left to "
            f"{describe_decoder(self.decoder)}. Correlations between rounds are left out too."
        )


def pauli_errors(
    scheme: Scheme, time: float | None = None, tolerance: float = 1e-10
) -> PauliErrors:
    """The Pauli errors of a memory, or those that follow a gate, in the form that Stim takes.

    If a memory has no decoder, its mean rotation about Z is undone, as it is for its fidelity.

    Args:
        scheme: of any kind, with the two words of a qubit or the four of two qubits.
        time: in µs; by default the scheme's duration.
        tolerance: of the solver. It is tight by default, since some errors are very rare.

    Returns:
        The `PauliErrors`.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> analysis.pauli_errors(qubit).instruction
        'PAULI_CHANNEL_1(0.0237906, 0.0237906, 0.000594642)'
    """
    word_count = len(scheme.code)
    if word_count not in _WORD_COUNTS:
        raise InputError(f"Pauli errors need 2 or 4 code words, not {word_count}")
    time = scheme.duration if time is None else arrays.to_number(time, "time")
    for caveat in scheme.caveats():
        warn_of_result(caveat)

    evolution = Trajectory(scheme, tolerance=tolerance).at(time)
    channel = LogicalChannel.of(scheme, evolution)
    ideal = ideal_gate(scheme, time)
    if scheme.decoder_name == NO_DECODER:
        ideal = best_phases(channel.elements)

    paulis = transfer_basis(word_count)  # the Pauli strings, with the identity first
    paulis_after_gate = np.array(list(paulis.values())) @ ideal
    chi = _process_matrix(channel, paulis_after_gate)
    diagonal = chi.diagonal().real.clip(min=0).tolist()
    error_names = list(paulis)[1:]
    probabilities = dict(zip(error_names, diagonal[1:], strict=True))
    off_diagonal = float(np.linalg.norm(chi - np.diag(chi.diagonal())))

    resolution = _RESOLVED_TOLERANCES * tolerance
    unresolved = [name for name, value in probabilities.items() if value < resolution]
    if unresolved:
        warn_of_result(
            f"the probabilities of {', '.join(unresolved)} are only known to be below "
            f"{resolution:.0e}"
        )
    return PauliErrors(probabilities, off_diagonal, leakage_of(evolution), scheme.decoder_name)


def _process_matrix(channel: LogicalChannel, basis: np.ndarray) -> np.ndarray:
    """χ in ℰ(ρ) = Σ χ[p, q] Bₚ ρ B_q†, for a `basis` of d² orthogonal unitaries."""
    projected = np.einsum("pki,ijkl,qlj->pq", basis.conj(), channel.elements, basis, optimize=True)
    return projected / channel.dimension**2
