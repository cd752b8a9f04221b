import numpy as np
import pytest

from qecnet import InputError
from qecnet.config.fit import CurveConfig
from qecnet.fitting.curves import read_curve


def read(folder, text, **given):
    (folder / "c.csv").write_text(text, "utf-8")
    keys = {"file": folder / "c.csv", "time": "t_us", "value": "p", "observe": "photons:q"}
    return read_curve(CurveConfig(**keys | given), "fit.curves.0")


@pytest.mark.parametrize(
    ("text", "given"),
    [
        ("t_us,p\n0,1\n1.5,0.5\n3,0.25\n", {}),
        ("Run 7\n# warm\n\nt_us;p\n3;0,25\n0;1\n# again\n1,5;0,5\n", {}),
        ("t_s;p\n0;1\n1.5e-06;0,5\n3e-06;0,25\n", {"time": "t_s"}),
        ("t (µs)\tp\n0\t1\n1.5\t0.5\n2\t\n\t7\n2.5\tNaN\n3\t0.25\n", {}),
        ("T [ns],P (%)\n0,100\n1500,50\n3000,25\n", {"time": "t"}),
        ("t / ms,p\n0,1\n1.5e-3,0.5\n3e-3,0.25\n", {"time": "t / ms"}),
        ("t,p\ns,a.u.\n0,1\n1.5e-6,0.5\n3e-6,0.25\n", {"time": "t"}),
        ("t,p\n0 us,1\n1.5 us,0.5\n3 us,0.25\n", {"time": "t"}),
        ("t_us,p\n0,1\n1.5,0.5\n3,0.25\n", {"time": "t"}),
        ("t   p\n0   1\n1.5 0.5\n3   0.25\n", {"time": "t", "time_unit": "µs"}),
    ],
)
def test_a_curve_reads_the_same_however_it_was_saved(tmp_path, text, given):
    curve = read(tmp_path, text, **given)
    assert np.c_[curve.times, curve.values] == pytest.approx(
        np.array([[0, 1], [1.5, 0.5], [3, 0.25]])
    )


def test_repeated_times_are_all_kept_and_empty_rows_counted(tmp_path):
    curve = read(tmp_path, "t_us,p,e\n2,5,1\n1,3,1\n1,4,2\n0,9,1\n3,,1\n", error="e")
    assert (curve.times.tolist(), curve.errors.tolist(), curve.skipped) == (
        [0, 1, 1, 2],
        [1, 1, 2, 1],
        1,
    )


def test_i_and_q_are_projected_on_their_signal(tmp_path):
    curve = read(tmp_path, "t_us,I (V),Q (V)\n0,1,1\n1,4,5\n2,7,9\n", value=["I", "Q"])
    assert curve.is_raw
    assert np.diff(curve.values) == pytest.approx([5, 5])


ROWS = "\n0,1,2\n1,2,3\n2,3,5\n"


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        ("t,p,x" + ROWS, {"time": "t"}, "has no unit of time"),
        ("t_us,p,x" + ROWS, {"time_unit": "ns"}, "said to be in us and in ns"),
        ("t_us,p,x\nms,V,V" + ROWS, {}, "said to be in us and in ms"),
        ("t (ms),p,x" + ROWS, {}, "has no column t_us"),
        ("t (min),p,x" + ROWS, {"time": "t"}, "the unit 'min'"),
        ("t_us,t_ms,p" + ROWS, {"time": "t"}, "2 columns called t: t_us, t_ms"),
        ("t,p\n0 us,1\n1 ms,2\n2 ms,3\n", {"time": "t"}, "said to be in ms and in us"),
        ("t_us,i (V),q (mV)" + ROWS, {"value": ["i", "q"]}, "different units"),
        ("t_us,p\n0,1\n1,oops\n2,3\n", {}, "line 3, p: 'oops' is not a number"),
        ("t_us,p\n-1,1\n1,2\n2,3\n", {}, "negative time"),
        ("t_us,p\n0,1\n1,2\n", {}, "3 times or more"),
        ("t_us,p,e\n0,1,0\n1,2,1\n2,3,1\n", {"error": "e"}, "above zero"),
        ("t_us,p\n" + "1,2\n" * 20_001, {}, "the limit is 20000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_ambiguous_or_wrong_is_refused_by_name(tmp_path, text, given, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **given)
