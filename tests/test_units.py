import math

import pytest

from qecnet.units import HZ, MHZ, parse_number, parse_rate, parse_time, show_column


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        *[(parse_rate, x, 1e3 * HZ) for x in ("10³ Hz", "10^3 Hz", "１ ㎑", "1 kilohertz")],
        *[(parse_rate, x, -2 * MHZ) for x in ("–2 MHz", "—2MHz", "‑2 MHz", "−2 × 10⁻³ GHz")],
        *[(parse_rate, x, 0.002) for x in ("2 ms⁻¹", "2 ms^-1", "2 per msec", "2·10³ rad s⁻¹")],
        *[(parse_time, x, 180) for x in ("180 usec", "180 µsec", "180 Microseconds", "0.18 msec")],
        (parse_time, "½ us", 0.5),
        (parse_time, "1½ ms", 1500),
        *[(parse_number, x, 0.015) for x in ("1.5%", "1.5 ％", "1.5x10^-2", "0.015")],
        (parse_number, "–0.5", -0.5),
    ],
)
def test_typeset_quantities_keep_their_value(parse, text, value):
    assert parse(text) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    "text", ["2³ Hz", "1₀ Hz", "5① Hz", "4.8¹ GHz", "½2 Hz", "0.5½ Hz", "1–2 Hz", "10^3.5 Hz"]
)
def test_raised_and_lowered_digits_never_join_a_number(text):
    with pytest.raises(ValueError, match="unit"):
        parse_rate(text)


@pytest.mark.parametrize("text", ["2π × -2 MHz", "2*pi*2 MHz", "2 MHz × 2π", "-2𝜋·2 MHz"])
def test_a_factor_of_two_pi_is_named(text):
    with pytest.raises(ValueError, match="leave the 2π out"):
        parse_rate(text)


def test_a_column_has_one_unit():
    assert show_column([0.2744, 25_000, 50, math.inf], "us") == [
        "0.2744 µs",
        "25000 µs",
        "50 µs",
        "∞",
    ]
    assert show_column([-3300 * HZ, None, -134.28 * MHZ], "rad/us") == [
        "-0.0033 MHz",
        "",
        "-134.3 MHz",
    ]
