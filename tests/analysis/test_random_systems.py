"""Every number of `evaluate`, for small random systems, against dense linear algebra."""

import itertools
import json
import math
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from qecnet import Scheme, analysis
from tests.reference import destroy, random_hermitian, random_matrix


def random_scheme(seed):
    rng = np.random.default_rng(seed)
    dims = [(2,), (3,), (5,), (7,), (3, 2), (4, 2), (2, 3), (3, 3), (2, 2, 2), (3, 2, 2)][seed % 10]
    n, words = math.prod(dims), 3 if rng.random() < 0.15 and dims[0] > 2 else 2
    lowering = [
        reduce(np.kron, [destroy(d) if i == mode else np.eye(d) for i, d in enumerate(dims)])
        for mode in range(len(dims))
    ]
    jumps, drift = [], np.zeros((n, n), complex)
    for a in lowering:
        number = a.T @ a
        for op, odds in ((a, 0.85), (a.T, 0.3), (number, 0.3), (a @ a, 0.2)):
            if rng.random() < odds:
                jumps.append(rng.choice([1, 1, 10 ** rng.uniform(-2, 0.5)]) * op)
        drift += (rng.random() < 0.4) * rng.normal(0, 5) * number + (
            rng.random() < 0.3
        ) * number @ number
    exchange = lowering[0].T @ lowering[-1].T
    drive = [0 * drift, random_hermitian(rng, n), exchange + exchange.T][
        rng.integers(3)
    ] * 10 ** rng.uniform(-1, 1)
    code = [
        np.eye(n)[rng.choice(n, words, replace=False)],
        np.linalg.qr(random_matrix(rng, n, words))[0].T,
        np.linalg.eigh(drift + drive)[1].T[:words],
        np.eye(words, dims[0]),
    ][rng.integers(4)]
    return Scheme(dims, 10 ** rng.uniform(-1.5, 0), code, drift + drive, jumps, drift=drift)


def liouvillian(h, jumps):
    one = np.eye(len(h))
    g = -1j * h - sum((j.conj().T @ j for j in jumps), 0 * h) / 2
    return np.kron(g, one) + np.kron(one, g.conj()) + sum(np.kron(j, j.conj()) for j in jumps)


def evolved(scheme, time, h=None):
    generator = liouvillian(scheme.hamiltonian if h is None else h, scheme.jump_ops)
    start = np.einsum("ia,jb->ijab", scheme.code, scheme.code.conj())
    return (start.reshape(*start.shape[:2], -1) @ scipy.linalg.expm(generator * time).T).reshape(
        start.shape
    )


def average(channel):
    d = len(channel)
    return (np.einsum("ijij", channel) + np.einsum("iikk", channel)).real / (d * (d + 1))


def up_to_phases(code, operators):
    """For a qutrit, the best of a grid, refined."""
    channel = code.conj() @ operators @ code.T

    def loss(angles):
        u = np.diag(np.exp(1j * np.append(0, angles)))
        return -average(u.conj() @ channel @ u)

    grid = itertools.product(np.arange(0, 6.28, 0.7), repeat=len(code) - 1)
    return -scipy.optimize.minimize(loss, min(grid, key=loss), tol=1e-9).fun


def check_fidelities(scheme, results):
    code, time, d = scheme.code, scheme.duration, len(scheme.code)
    operators, bare = evolved(scheme, time), scheme.unprotected()
    channel, rest = code.conj() @ operators @ code.T, scheme.size // scheme.dims[0]
    stored = np.einsum("ijmana->ijmn", operators.reshape(d, d, scheme.dims[0], rest, -1, rest))
    curve, errors = results["curve"], results["sensitivity"]
    drive, number = scheme.hamiltonian - scheme.drift, np.diag(np.arange(scheme.size) // rest)
    scaled = [scheme.drift + f * drive for f in (0.95, 1.05)]
    detuned = [scheme.hamiltonian + sign * errors["detuning"] * number for sign in (-1, 1)]
    pairs = {
        "fidelity": (results["fidelity"], up_to_phases(code, operators)),
        "qutip": (results["qutip_fidelity"], up_to_phases(code, operators)),
        "break_even": (results["break_even"], up_to_phases(bare.code, evolved(bare, time))),
        "average": (results["average_fidelity"], average(channel)),
        "entanglement": (results["entanglement_fidelity"], np.einsum("ijij", channel).real / d**2),
        "traced": (results["traced_fidelity"], up_to_phases(code[:, ::rest], stored)),
        "late": (curve["fidelity"][-1], up_to_phases(code, evolved(scheme, curve["times"][-1]))),
        "late break_even": (
            curve["break_even"][-1],
            up_to_phases(bare.code, evolved(bare, curve["times"][-1])),
        ),
        "common": (
            errors["common_error_fidelity"],
            min(up_to_phases(code, evolved(scheme, time, h)) for h in scaled),
        ),
        "detuned": (
            errors["detuned_fidelities"][0],
            min(up_to_phases(code, evolved(scheme, time, h)) for h in detuned),
        ),
        "photons": (results["photon_number"], np.trace(code.conj() @ number @ code.T).real / d),
    }
    if d == 2:  # the best rotation of a qubit is given by singular values
        paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
        bloch = np.einsum("aij,ijkl,blk->ab", paulis, channel, paulis).real / 2
        sizes = np.linalg.svd(bloch)[1] * [1, 1, np.sign(np.linalg.det(bloch))]
        pairs["unitary"] = (
            results["unitary_fidelity"],
            np.einsum("iikk", channel).real / 4 + sizes.sum() / 6,
        )
    for name, (ours, dense) in pairs.items():
        assert ours == pytest.approx(dense, abs=3e-7), name
    assert results["unitary_fidelity"] > results["fidelity"] - 1e-7
    assert max(results["traced_fidelity"], 1 / d) - 1e-7 < results["decoded_fidelity"] < 1 + 1e-7
    assert results["decoder_gap"] < 1e-5


def check_rates(scheme, rates, single):
    """Each is an eigenvalue; and if each axis has a single rate, together they tell the decay."""
    values = np.linalg.eigvals(liouvillian(scheme.hamiltonian, scheme.jump_ops))
    assert min(rates) > 0
    for rate in rates:  # a defective eigenvalue is known only to a root of the rounding
        assert abs(values.real + rate).min() < (1e-6 if all(single) else 1e-2) * rate + 1e-12
    if all(single) and rates[-1] > 1e-9:
        d, time = len(scheme.code), 1 / rates[-1]
        channel = (scheme.code.conj() @ evolved(scheme, time) @ scheme.code.T).reshape(d * d, -1)
        traceless = scipy.linalg.null_space(np.eye(d).reshape(1, -1))
        volume = np.linalg.slogdet(traceless.T @ channel @ traceless)[1]
        assert volume == pytest.approx(-time * sum(rates), abs=0.35 * len(rates))


def check(seed):
    scheme = random_scheme(seed)
    results = json.loads(json.dumps(analysis.evaluate(scheme, budget=False), allow_nan=False))
    assert not [w for w in results["warnings"] if w.startswith(("QuTiP", "no lifetime"))]
    check_fidelities(scheme, results)
    rates, bare = results["decay_rates"], results["break_even_decay_rates"]
    check_rates(scheme, rates, results["decay_is_single"])
    check_rates(scheme.unprotected(), bare, analysis.logical_decay(scheme.unprotected()).single)
    assert results["gain"] == (
        None if all(results["decay_is_bound"]) else pytest.approx(sum(bare) / sum(rates))
    )


@pytest.mark.parametrize("seed", [*range(10), 172, 663, 782, 971])
def test_a_few(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 2000))
def test_many(seed):
    check(seed)
