"""The logical states that a laboratory prepares, and the operators that it measures, by name.

A qubit has the states "x+", "x-", "y+", "y-", "z+" and "z-", and the operators "x", "y" and "z".
The state "z+" is word 0.

A qudit of d words has the generalised Pauli operators XᵃZᵇ, where X|j⟩ = |j + 1⟩ and Z|j⟩ = ωʲ|j⟩,
with ω = exp(2πi/d). They are named like "x", "z2" and "x2z". They are not Hermitian, so each gives
two observables, such as "x_re" and "x_im". The states are the eigenstates of Z and of each XZᵇ.
"xz2:k" is that of XZ² with the eigenvalue ωᵏ, or ω^(k + 1/2) where ωᵏ is not an eigenvalue.
"""

import itertools
from functools import reduce

import numpy as np

from qecnet.errors import InputError
from qecnet.solvers.spectral.modes import logical_operators

_SQRT_HALF = 0.5**0.5
_QUBIT_STATES: dict[str, list[complex]] = {
    "x+": [_SQRT_HALF, _SQRT_HALF],
    "x-": [_SQRT_HALF, -_SQRT_HALF],
    "y+": [_SQRT_HALF, 1j * _SQRT_HALF],
    "y-": [_SQRT_HALF, -1j * _SQRT_HALF],
    "z+": [1, 0],
    "z-": [0, 1],
}
_PAULIS: dict[str, list[list[complex]]] = {
    "I": [[1, 0], [0, 1]],
    "X": [[0, 1], [1, 0]],
    "Y": [[0, -1j], [1j, 0]],
    "Z": [[1, 0], [0, -1]],
}


def start_states(word_count: int) -> dict[str, np.ndarray]:
    """The amplitudes of each state on the words, shape (d,), by its name."""
    _check_is_logical(word_count)
    if word_count == 2:
        return {name: np.array(ket, complex) for name, ket in _QUBIT_STATES.items()}

    states = {f"z:{k}": ket for k, ket in enumerate(np.eye(word_count, dtype=complex))}
    # An eigenstate of XZᵇ with the eigenvalue ω^λ has the amplitudes ω^(b·j(j − 1)/2 − λ·j)/√d.
    # They must be periodic in j, so λ = k + offset, where the offset is 0 or 1/2.
    j = np.arange(word_count)
    for b, k in np.ndindex(word_count, word_count):
        offset = (b * (word_count - 1) / 2) % 1
        exponents = b * j * (j - 1) / 2 - (k + offset) * j
        ket = np.exp(2j * np.pi * exponents / word_count) / word_count**0.5
        states[f"{_pauli_name(1, b)}:{k}"] = ket
    return states


def observables(word_count: int) -> dict[str, np.ndarray]:
    """Each Hermitian operator that is measured, shape (d, d), by its name."""
    _check_is_logical(word_count)
    if word_count == 2:
        return {name.lower(): np.array(_PAULIS[name], complex) for name in "XYZ"}

    shift = np.roll(np.eye(word_count), 1, axis=0)
    clock = np.diag(np.exp(2j * np.pi * np.arange(word_count) / word_count))
    operators = {}
    for a, b in np.ndindex(word_count, word_count):
        if a == b == 0:
            continue
        pauli = np.linalg.matrix_power(shift, a) @ np.linalg.matrix_power(clock, b)
        operators[f"{_pauli_name(a, b)}_re"] = (pauli + pauli.conj().T) / 2
        operators[f"{_pauli_name(a, b)}_im"] = (pauli - pauli.conj().T) / 2j
    return operators


def main_observables(word_count: int) -> list[str]:
    """The three observables that a figure shows. A qudit has too many to show them all."""
    if word_count == 2:
        return ["x", "y", "z"]
    return ["x_re", "xz_re", "z_re"]


def transfer_basis(word_count: int) -> dict[str, np.ndarray]:
    """The d² Hermitian operators of a transfer matrix, with Tr(PQ) = d for P = Q and otherwise 0.

    If d is a power of two, they are the products of Pauli matrices, in the order II, IX, IY, ….
    Otherwise they are the identity and the generalised Gell-Mann matrices, named G1, G2, ….
    """
    qubit_count = word_count.bit_length() - 1
    if word_count == 2**qubit_count and qubit_count > 0:
        return _pauli_strings(qubit_count)
    basis = {"I": np.eye(word_count, dtype=complex)}
    for number, operator in enumerate(logical_operators(word_count), start=1):
        basis[f"G{number}"] = word_count**0.5 * operator
    return basis


def _pauli_strings(qubit_count: int) -> dict[str, np.ndarray]:
    strings: dict[str, np.ndarray] = {}
    for letters in itertools.product(_PAULIS, repeat=qubit_count):
        factors = [np.array(_PAULIS[letter], complex) for letter in letters]
        strings["".join(letters)] = reduce(np.kron, factors)
    return strings


def _pauli_name(a: int, b: int) -> str:
    """Name XᵃZᵇ, leaving out each factor whose power is 0, and each power that is 1."""
    name = ""
    for letter, power in (("x", a), ("z", b)):
        if power == 1:
            name += letter
        elif power > 1:
            name += f"{letter}{power}"
    return name


def _check_is_logical(word_count: int) -> None:
    if word_count < 2:
        raise InputError("logical states need at least 2 code words, and this scheme has 1")
