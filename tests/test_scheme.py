import numpy as np
import pytest

from qecnet import AQECModel, InputError, Scheme, oscillator_with_ancilla

PLAIN = {
    "format_version": 1,
    "dims": [2],
    "duration": 1,
    "code": np.eye(2),
    "hamiltonian": np.zeros((2, 2)),
    "jump_ops": [[[0, 1], [0, 0]]],
}


def test_saved_scheme_is_plain_numpy_and_comes_back_whole(tmp_path):
    scheme = AQECModel(oscillator_with_ancilla(4, ancilla_loss_bounds=(1, 200))).to_scheme()
    scheme.save(tmp_path / "schéma 1.npz")
    with np.load(tmp_path / "schéma 1.npz", allow_pickle=False) as stored:
        assert stored["format_version"] == 1
        assert stored["jump_ops"].shape == (2, 8, 8)
    for key, value in Scheme.load(tmp_path / "schéma 1.npz").to_arrays().items():
        np.testing.assert_array_equal(value, scheme.to_arrays()[key])


@pytest.mark.parametrize("change", [{}, {"jump_ops": []}, {"dims": [2.0], "duration": [1.0]}])
def test_a_file_written_with_numpy_alone_opens(tmp_path, change):
    np.savez(tmp_path / "s.npz", **(PLAIN | change))
    scheme = Scheme.load(tmp_path / "s.npz")
    assert (scheme.dims, scheme.duration) == ((2,), 1.0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "Upgrade qecnet"),
        ({"code": np.ones((2, 2))}, "independent"),
        ({"code": 2 * np.eye(2)}, "orthonormal"),
        ({"code": np.array([None, {}], object)}, "plain arrays"),
        ({"hamiltonian": np.eye(3)}, "hamiltonian must have shape"),
        ({"jump_ops": np.eye(2)}, "jump_ops must have shape"),
        ({"duration": -1}, "duration must be positive"),
        ({"dims": ["two"]}, "whole number"),
    ],
)
def test_a_bad_file_names_its_fault(tmp_path, change, cause):
    np.savez(tmp_path / "s.npz", **(PLAIN | change))
    with pytest.raises(InputError, match=cause):
        Scheme.load(tmp_path / "s.npz")


def test_every_truncation_is_refused(tmp_path):
    np.savez(tmp_path / "s.npz", **PLAIN)
    whole = (tmp_path / "s.npz").read_bytes()
    for length in range(0, len(whole), 53):
        (tmp_path / "cut.npz").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"cut\.npz"):
            Scheme.load(tmp_path / "cut.npz")
