import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qecnet import AQECModel, Dissipator, Scheme, System, analysis
from qecnet.objectives import best_decoder, break_even, evolve_scheme, scheme_fidelity
from tests.hardware import decoded_by_search
from tests.reference import destroy, random_hermitian, random_matrix


@settings(max_examples=10)
@given(
    seed=st.integers(0, 2**31),
    words=st.integers(1, 3),
    storage=st.sampled_from([(0,), (1,), (0, 1)]),
)
def test_no_channel_decodes_better_and_the_bound_holds(seed, words, storage):
    rng = np.random.default_rng(seed)
    code = np.linalg.qr(random_matrix(rng, 6, words))[0].T
    jumps = random_matrix(rng, 2, 6, 6)
    scheme = Scheme((3, 2), 0.05, code, random_hermitian(rng, 6), jumps, storage=storage)
    evolution = next(evolve_scheme(scheme, [scheme.duration]))
    best, rough = best_decoder(evolution), best_decoder(evolution, tolerance=1)
    searched = decoded_by_search(evolution.stored().numpy())
    assert best.fidelity == pytest.approx(searched, abs=1e-6)
    assert rough.fidelity - 1e-6 <= searched <= rough.fidelity + rough.gap + 1e-12
    closure = np.einsum("kia,kib->ab", best.kraus.conj(), best.kraus)
    np.testing.assert_allclose(closure, np.eye(len(closure)), atol=1e-12)


def test_a_known_rotation_and_a_correctable_loss_are_no_error():
    number = np.diag(np.arange(6.0))
    code = np.array([[0, 1, 0, 0, 0, 1], [0, 0, 0, 2**0.5, 0, 0]]) / 2**0.5
    turning = Scheme([6], 1, code, number @ number, [])
    assert scheme_fidelity(turning, "decoded") == pytest.approx(1, abs=1e-7)
    assert scheme_fidelity(turning) < 0.9
    short, long = (
        1 - scheme_fidelity(Scheme([6], t, code, 0 * number, [destroy(6)]), "decoded")
        for t in (1e-3, 2e-3)
    )
    assert long / short == pytest.approx(4, rel=0.02)


def test_any_system_trains_on_it():
    system = System(4, np.diag([0, 0, 1, 3]), dissipators=[Dissipator(destroy(4), 0.2)])
    model = AQECModel(
        system, 1, "chebyshev", seed=0, objective="decoded", logical_dim=3, tolerance=1e-11
    )

    def value(raw):
        return model.objective(torch.func.functional_call(model, {"words.raw": raw}, ()))

    assert torch.autograd.gradcheck(
        value, model.words.raw.detach().requires_grad_(), eps=1e-4, fast_mode=True
    )


def two_qutrits(storage, rates=(0.2, 0.05)):
    lowering = np.kron(destroy(3), np.eye(3)), np.kron(np.eye(3), destroy(3))
    return System((3, 3), dissipators=map(Dissipator, lowering, rates), storage=storage)


def test_break_even_is_that_of_the_best_storage_mode(tmp_path):
    expected = (3 + 2 * np.exp(-0.25) + np.exp(-0.5)) / 6
    two_qutrits((0, 1)).save(tmp_path / "system.npz")
    model = AQECModel(System.load(tmp_path / "system.npz"), 10, "chebyshev")
    model.set_code(["|0,2> - |2,0>", "|0,0> - |2,2>"])
    model.to_scheme().save(tmp_path / "scheme.npz")
    scheme = Scheme.load(tmp_path)
    assert (scheme.storage, break_even(scheme)) == ((0, 1), pytest.approx(expected))
    assert model.photon_number() == pytest.approx(2)
    assert scheme_fidelity(scheme, "traced") == pytest.approx(scheme_fidelity(scheme))


def test_nothing_depends_on_which_mode_is_the_storage():
    results = []
    for storage, rates in (((0,), (0.2, 0.05)), ((1,), (0.05, 0.2))):
        model = AQECModel(two_qutrits(storage, rates), 1, "chebyshev")
        model.set_code(["|0> + |2>", "|1>"])
        results.append(analysis.evaluate(model.to_scheme(), budget=False))
    for key in (
        "fidelity",
        "break_even",
        "traced_fidelity",
        "decoded_fidelity",
        "photon_means",
        "gain",
    ):
        assert results[0][key] == pytest.approx(results[1][key], abs=1e-6)
    assert results[0]["nearest_code"] == pytest.approx(results[1]["nearest_code"])
