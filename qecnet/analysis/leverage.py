"""What to improve first: the change of lifetime for 10% more of each hardware parameter."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qecnet.analysis.budget import drift_terms, with_mode
from qecnet.analysis.response import Response
from qecnet.devices import Device
from qecnet.devices.tones import addressed, frequencies
from qecnet.errors import InputError
from qecnet.scheme import Scheme

_CHANGE = 0.1
_STEP = 0.005

_Scalings = Iterator[tuple[str, Callable[[float], Scheme]]]


def lifetime_leverage(scheme: Scheme, lifetime: float) -> list[dict[str, Any]]:
    """`parameter` and `lifetime_change_us`, to first order, the largest change first.

    Nothing is trained again. Tones follow their transitions when a χ changes, and stay otherwise.
    """
    response = Response(scheme)
    per_lifetime, averaged = response.fidelity_per_lifetime(lifetime), bool(response.averaged)
    rows = []
    for name, scaled in _of_device(scheme, averaged) if scheme.device else _of_system(scheme):
        try:
            less, more = (Response(scaled(1 + x), averaged) for x in (-_STEP, _STEP))
        except InputError:  # a tone has come to lie on another transition
            continue
        gradient = float(more.fidelity(lifetime) - less.fidelity(lifetime)) / (2 * _STEP)
        change = _CHANGE * gradient / per_lifetime * lifetime
        rows.append({"parameter": name, "lifetime_change_us": change})
    return sorted(rows, key=lambda row: -abs(row["lifetime_change_us"]))


def _times(value: Any, factor: float) -> Any:
    return None if value is None else np.multiply(value, factor).tolist()


def _of_device(scheme: Scheme, smooth: bool) -> _Scalings:
    device = scheme.device
    assert device
    plain = device.with_dims(device.dims)

    def of_mode(index: int, keys: list[str], factor: float) -> Scheme:
        changes = {key: _times(getattr(plain.modes[index], key), factor) for key in keys}
        return scheme.replace(device=with_mode(plain, index, **changes))

    def of_shift(index: int, key: str, factor: float) -> Scheme:
        shifts = list(plain.shifts)
        shifts[index] = replace(shifts[index], **{key: _times(getattr(shifts[index], key), factor)})
        changed, tones = Device(plain.modes, shifts, plain.drives), []
        for tone, frequency in zip(scheme.tones, frequencies(scheme.tones), strict=True):
            before, after = (
                each.transitions[tone.drive].frequencies[addressed(each, tone)]
                for each in (plain, changed)
            )
            tones.append(replace(tone, frequency=frequency + (after - before) * (key == "chi")))
        return scheme.replace(device=changed, tones=tones)

    def of_drive(name: str, factor: float) -> Scheme:
        tones = [replace(t, rate=t.rate * factor) if t.drive == name else t for t in scheme.tones]
        return scheme.replace(tones=tones)

    warmth = ["thermal_occupation", "thermal_occupation_driven"]
    for index, mode in enumerate(plain.modes):
        for keys in (["t1"], ["loss"], warmth, ["dephasing"], ["kerr"]):
            is_given = any(np.any(getattr(mode, key)) for key in keys)
            if is_given and (keys != ["kerr"] or index in device.storage):
                yield f"modes.{mode.name}.{keys[0]}", partial(of_mode, index, keys)
    for index, shift in enumerate(plain.shifts if smooth else ()):
        for key in ("chi", "chi_prime"):
            if np.any(getattr(shift, key)):
                yield f"shifts.{index}.{key}", partial(of_shift, index, key)
    for name in dict.fromkeys(tone.drive for tone in scheme.tones):
        yield f"drives.{name}.rates", partial(of_drive, name)


def _of_system(scheme: Scheme) -> _Scalings:
    names = np.array(scheme.channel_names())

    def of_channel(name: str, factor: float) -> Scheme:
        roots = np.where(names == name, factor**0.5, 1)[:, None, None]
        return scheme.replace(jump_ops=scheme.jump_ops * roots)

    def of_term(term: np.ndarray, factor: float) -> Scheme:
        return scheme.replace(hamiltonian=scheme.hamiltonian + (factor - 1) * term)

    for name in dict.fromkeys(names.tolist()):
        yield name, partial(of_channel, name)
    for name, term in (drift_terms(scheme) | {"drives": scheme.hamiltonian - scheme.drift}).items():
        if term.any():
            yield name, partial(of_term, term)
