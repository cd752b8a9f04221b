"""The largest problems and files that qecnet accepts.

They are checked before anything is allocated or computed. A slip in a unit or a size then gives an
error at once, and not a full memory or a run that never ends.
"""

import math
from collections.abc import Sequence

from qecnet.errors import InputError, LimitError

# Computations.
MAX_DIMENSION = 2048  # of the Hilbert space; one density matrix is then 64 MiB
MAX_WORK = 1e6  # ‖𝓛‖·T, which is about the number of times that a solver applies 𝓛
MAX_ARRAY_BYTES = 2**32  # of any one result, such as the states at all the times asked for

# Files.
MAX_DATA_BYTES = 2**30  # of a scheme, system or checkpoint, when unpacked
MAX_CONFIG_BYTES = 2**20  # of a TOML file
MAX_SHEET_BYTES = 2**24  # of a CSV file

# Fits.
MAX_CURVES = 32  # measured curves in one fit
MAX_POINTS = 20_000  # points in one curve
MAX_FREE_VALUES = 24  # values that one fit may vary

# Systems and pulsed cycles.
MAX_CONTROLS = 100_000  # controls of a system
MAX_SLICES = 4096  # time slices of a schedule; or of a cycle, over all its pulses and their drives
MAX_STEPS = 200  # steps in one cycle
MAX_CYCLES = 100_000  # cycles in one duration
MIN_TOLERANCE = 1e-13  # no solver can meet a smaller one in double precision

# Slow noise.
MAX_DRIFTS = 8  # of one scheme
MAX_DRIFT_STEPS = 20_000  # between the hops of a drift that has a correlation time, in one span

# Devices.
MAX_DEVICE_DIMENSION = 640  # of the Hilbert space
MAX_MODES = 9  # more modes could not have two levels each
MAX_TONES = 64  # over all the drives
MAX_SAMPLES = 10_000_000  # of a flux waveform, or of a waveform generator's loop

_COMPLEX_BYTES = 16


def check_dimension(dimension: int, name: str) -> None:
    """Refuse a Hilbert space that is too large. `name` is the input that led to it."""
    if dimension > MAX_DIMENSION:
        raise LimitError(
            f"{name} gives a Hilbert space of dimension {dimension}; the limit is {MAX_DIMENSION}"
        )


def check_device(dims: Sequence[int], tones: int) -> None:
    """Refuse a device with too many modes, levels or `tones`. `dims` are its modes' levels."""
    if not 0 < len(dims) <= MAX_MODES:
        raise InputError(f"a device needs 1 to {MAX_MODES} modes, but has {len(dims)}")
    dimension = math.prod(dims)
    if dimension > MAX_DEVICE_DIMENSION:
        raise LimitError(
            f"the modes' levels {list(dims)} give a Hilbert space of dimension {dimension}; "
            f"the limit for a device is {MAX_DEVICE_DIMENSION}"
        )
    if tones > MAX_TONES:
        raise InputError(f"the drives' max_tones add up to {tones}; the limit is {MAX_TONES}")


def check_array_size(complex_numbers: int, what: str) -> None:
    """Refuse an array of so many `complex_numbers` if it is too large. `what` names it."""
    size = _COMPLEX_BYTES * complex_numbers
    if size > MAX_ARRAY_BYTES:
        raise LimitError(
            f"{what} would take {size / 2**30:.1f} GiB; "
            f"the limit is {MAX_ARRAY_BYTES / 2**30:.0f} GiB"
        )


def check_work(frequency: float, decay: float, duration: float) -> None:
    """Refuse an evolution whose fastest oscillation or decay is too fast for its duration."""
    work = (frequency + decay) * duration
    if work <= MAX_WORK:  # written this way round so that NaN is refused
        return
    if frequency > decay:
        advice = "If the Hamiltonian is in the lab frame (GHz), move it to a rotating frame"
    else:
        advice = "Shorten the duration, or eliminate the fastest decay adiabatically"
    raise LimitError(
        f"too much work: energies span {frequency:.3g} rad/µs and decay rates reach "
        f"{decay:.3g}/µs, so over {duration:g} µs ‖𝓛‖·T = {work:.2g}; the limit is "
        f'{MAX_WORK:.0e}. {advice}. Constant, damped systems go further with solver="auto".'
    )
