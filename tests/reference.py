"""Independent answers: the dense Liouvillian exponential, and small systems to try it on."""

import numpy as np
import torch

MHZ = 2 * np.pi
KAPPA, KAPPA_Q, BOUND = 0.1 * MHZ, 20 * MHZ, 10 * MHZ


def destroy(n):
    return np.diag(np.sqrt(np.arange(1, n)), 1).astype(complex)


def fock(n, *levels):
    return np.eye(n, dtype=complex)[list(levels)]


def random_matrix(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_hermitian(rng, n):
    matrix = random_matrix(rng, n, n)
    return (matrix + matrix.conj().T) / 2


def exact_evolve(hamiltonian, jump_ops, rho0, times):
    """`evolve`, by exponentiating the n² × n² Liouvillian. Differentiable."""
    h, rho0 = torch.as_tensor(hamiltonian), torch.as_tensor(rho0)
    h = (h + h.mH) / 2
    one = torch.eye(len(h), dtype=torch.complex128)

    def sandwich(left, right):
        return torch.kron(left.contiguous(), right.T.contiguous())

    liouvillian = -1j * (sandwich(h, one) - sandwich(one, h))
    for jump in map(torch.as_tensor, jump_ops):
        decay = jump.mH @ jump
        liouvillian = liouvillian + sandwich(jump, jump.mH)
        liouvillian = liouvillian - (sandwich(decay, one) + sandwich(one, decay)) / 2
    flat = rho0.flatten(-2)
    return torch.stack(
        [(flat @ torch.linalg.matrix_exp(liouvillian * t).T).reshape(rho0.shape) for t in times]
    )


def ancilla_drive(coupling):
    """H̃ ⊗ |g⟩⟨e| + h.c., with the largest element on the bound."""
    drive = np.kron(coupling, destroy(2)) * BOUND / (abs(coupling).max() or 1)
    return drive + drive.conj().T


def ladder(n, *pairs):
    coupling = np.zeros((n, n))
    for pair in pairs:
        coupling[pair] = 1
    return coupling


def hard_systems():
    """name → (H, jump operators, duration), each hard for a solver in its own way."""
    rng = np.random.default_rng(7)
    a, number = destroy(6), np.diag(np.arange(6)).astype(complex)
    storage, ancilla = np.kron(destroy(3), np.eye(2)), np.kron(np.eye(3), destroy(2))
    lossy = [KAPPA**0.5 * storage, KAPPA_Q**0.5 * ancilla]
    drive = ancilla_drive(random_matrix(rng, 3, 3))
    return {
        "standard": (drive, lossy, 0.5),
        "stiff": (drive / 10, [lossy[0], 3 * lossy[1]], 0.3),
        "closed": (10 * random_hermitian(rng, 5), [], 1.0),
        "no hamiltonian": (0 * drive, lossy, 0.5),
        "nothing": (np.zeros((3, 3), complex), [], 1.0),
        "dense jumps": (3 * random_hermitian(rng, 5), list(random_matrix(rng, 3, 5, 5)), 0.4),
        "two-photon loss": (2 * (a @ a + a.T @ a.T), [2 * (a @ a), 0.3 * a], 0.5),
        "dephasing": (4 * (a + a.T), [3 * (number - 2.5 * np.eye(6))], 0.6),
        "hot bath": (number + a + a.T, [4 * a, 4 * a.T], 0.4),
        "undamped kerr": (5 * number @ number, [np.sqrt(60) * ladder(6, (0, 1)) + 0j], 1.0),
        "long": (drive / 20, [lossy[0] / 5, lossy[1] / 5], 20.0),
    }
