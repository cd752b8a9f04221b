"""The sizes past which qecnet refuses at once, before it allocates or starts to compute."""

import math
from collections.abc import Sequence

from qecnet.errors import InputError, LimitError

MAX_DIMENSION = 2048  # of the Hilbert space; one density matrix is then 64 MiB
MAX_WORK = 1e6  # ‖𝓛‖·T, which is about the number of times a solver applies 𝓛
MAX_ARRAY_BYTES = 2**32  # of any one result, such as the states at all the times asked for
MAX_DATA_BYTES = 2**30  # of a scheme, system or checkpoint, unpacked
MAX_CONFIG_BYTES = 2**20
MAX_SHEET_BYTES = 2**24  # of a CSV file
MAX_CURVES = 32  # of a fit
MAX_POINTS = 20_000  # of a measured curve
MAX_FREE = 24  # values of a fit
MAX_CONTROLS = 100_000
MAX_SLICES = 4096  # of a schedule; or of a cycle, over all its pulses and their drives
MAX_STEPS = 200  # of a cycle
MAX_CYCLES = 100_000  # in a duration
MAX_DEVICE_DIMENSION = 640
MAX_MODES = 9  # of a device; more could not have two levels each
MAX_TONES = 64  # of a device, over all its drives
MAX_SAMPLES = 10_000_000  # of a flux waveform, or of a generator's loop


def check_dimension(dimension: int, name: str) -> None:
    if dimension > MAX_DIMENSION:
        raise LimitError(
            f"{name} gives a Hilbert space of dimension {dimension}; the limit is {MAX_DIMENSION}"
        )


def check_device(dims: Sequence[int], tones: int) -> None:
    if not 0 < len(dims) <= MAX_MODES:
        raise InputError(f"a device needs 1 to {MAX_MODES} modes, but has {len(dims)}")
    if math.prod(dims) > MAX_DEVICE_DIMENSION:
        raise LimitError(
            f"the modes' levels {list(dims)} give a Hilbert space of dimension {math.prod(dims)}; "
            f"the limit for a device is {MAX_DEVICE_DIMENSION}"
        )
    if tones > MAX_TONES:
        raise InputError(f"the drives' max_tones add up to {tones}; the limit is {MAX_TONES}")


def check_array_size(complex_numbers: int, what: str) -> None:
    if 16 * complex_numbers > MAX_ARRAY_BYTES:
        raise LimitError(
            f"{what} would take {16 * complex_numbers / 2**30:.1f} GiB; "
            f"the limit is {MAX_ARRAY_BYTES / 2**30:.0f} GiB"
        )


def check_work(frequency: float, decay: float, duration: float) -> None:
    """Refuse an evolution whose fastest oscillation or decay is too fast for its duration."""
    work = (frequency + decay) * duration
    if not work <= MAX_WORK:
        advice = (
            "If the Hamiltonian is in the lab frame (GHz), move it to a rotating frame"
            if frequency > decay
            else "Shorten the duration, or eliminate the fastest decay adiabatically"
        )
        raise LimitError(
            f"too much work: energies span {frequency:.3g} rad/µs and decay rates reach "
            f"{decay:.3g}/µs, so over {duration:g} µs ‖𝓛‖·T = {work:.2g}; the limit is "
            f'{MAX_WORK:.0e}. {advice}. Constant, damped systems go further with solver="auto".'
        )
