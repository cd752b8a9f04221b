import pickle

import pytest

from qecnet import Scheme
from tests.hardware import tiny
from tests.released import FIXTURES


@pytest.mark.parametrize("kind", ["device", "schedule"])
def test_what_varies_in_time_can_be_sent_to_another_process(kind):
    device, tones = tiny()
    scheme = Scheme.of_device(device, 1, [[1, 0, 0], [0, 1, 0]], tones)
    scheme = scheme if kind == "device" else Scheme.load(FIXTURES / "scheme-2.npz")
    h = scheme.to_qutip()[0]
    sent, *_ = pickle.loads(pickle.dumps(scheme.to_qutip()))
    early, late = 0.1 * scheme.duration, 0.7 * scheme.duration
    assert sent(early) == h(early) != h(late) == sent(late) == sent.dag()(late)
