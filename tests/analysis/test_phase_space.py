import numpy as np
import pytest

from qecnet import AQECModel, InputError, analysis, oscillator_with_ancilla
from tests.schemes import fock_scheme

ZERO_ONE = np.kron([1, 0, 0], [0, 1])[None]


def test_a_negative_mode_counts_from_the_end():
    centres = [analysis.wigner(ZERO_ONE, [3, 2], np.zeros(1), mode).item() for mode in (-2, -1)]
    assert centres == pytest.approx([1 / np.pi, -1 / np.pi])
    assert analysis.photon_distributions(ZERO_ONE, [3, 2], [-1]).tolist() == [[0, 1]]
    scheme = AQECModel(oscillator_with_ancilla(4), 0.5, seed=0).to_scheme()
    assert analysis.with_cutoff(scheme, 3, -1).is_close(analysis.with_cutoff(scheme, 3, 1))


@pytest.mark.parametrize("mode", [2, -3, 0.5, "cavity"])
def test_a_mode_that_does_not_exist_is_refused(mode):
    scheme = fock_scheme(1, 3)
    for call in (
        lambda: analysis.wigner(ZERO_ONE, [3, 2], np.zeros(1), mode),
        lambda: analysis.photon_distributions(ZERO_ONE, [3, 2], [mode]),
        lambda: analysis.with_cutoff(scheme, 30, mode),
        lambda: analysis.detuning_sensitivity(scheme, [1], mode),
    ):
        with pytest.raises(InputError, match="must be an index from 0 to"):
            call()
