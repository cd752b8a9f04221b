"""The whole experiment in OpenQASM 3 with OpenPulse."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from qecnet.cycles import ECD, SNAP, Displace, Measure, Pulse, Reset, Rotate, Turn, Wait
from qecnet.cycles.transfer import cycle_of
from qecnet.export.encoding import RoundTrip
from qecnet.export.loops import Loops
from qecnet.scheme import Scheme
from qecnet.units import HZ

_SECONDS = 1e-6  # in a µs


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """A distinct one for each name. It must be given a prefix, since it may be a keyword."""
    found: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_]", "_", name)
        while plain in found.values():
            plain += "_"
        found[name] = plain
    return found


def write_program(given: Scheme, loops: Loops, trip: RoundTrip | None, qubit: str | None) -> str:
    """Mode k is the physical qubit $k. Loops are in volts, and pulses in shares of their bounds."""
    import oqpy

    program, scheme = oqpy.Program(simplify_constants=False), loops.played.scheme
    modes = {name: oqpy.PhysicalQubits[index] for index, name in enumerate(scheme.mode_names())}
    frames, whole, tails, repeats = {}, {}, {}, int(scheme.duration / loops.time + 1e-9)
    for drive, name in identifiers(loops.by_drive).items():
        line, volts = loops.by_drive[drive]
        frames[drive] = oqpy.FrameVar(
            oqpy.PortVar(f"port_{name}"), round(line.lo / HZ, 3), name=f"frame_{name}"
        )
        whole[drive] = oqpy.WaveformVar(list(volts), f"loop_{name}")
        if count := round((scheme.duration / loops.time - repeats) * len(volts)):
            tails[drive] = oqpy.WaveformVar(list(volts[:count]), f"tail_{name}")
    direct = {}
    for mode, name in identifiers(trip.encode.scheme.device.transitions if trip else ()).items():
        frequency = scheme.device.modes[scheme.mode_names().index(mode)].frequency
        direct[mode] = oqpy.FrameVar(
            oqpy.PortVar(f"modeport_{name}"), round(frequency / HZ, 3), name=f"modeframe_{name}"
        )
    every = [*frames.values(), *direct.values()]
    if every:
        program.declare([*every, *whole.values(), *tails.values()], encal=True)

    def play(waveforms: dict[str, Any]) -> None:
        if waveforms:
            with oqpy.Cal(program):
                program.barrier(every)
                for drive, waveform in waveforms.items():
                    program.play(frames[drive], waveform)

    if trip:
        _play_pulse(program, trip.encode.scheme, direct, every)
    if repeats:
        with oqpy.ForIn(program, range(repeats), "repeat"):
            play(whole)
            if cycle := getattr(scheme.protection, "cycle", None):
                count = len(cycle_of(given).steps)  # the others stand for the lines' slips
                _write_steps(program, cycle.steps[:count], modes)
    play(tails)
    if trip and qubit:
        _play_pulse(program, trip.decode.scheme, direct, every)
        program.measure(modes[qubit], oqpy.BitVar(name="result"))
    return f"{program.to_qasm(encal_declarations=True)}\n"


def _play_pulse(program: Any, scheme: Scheme, frames: dict[str, Any], every: list[Any]) -> None:
    import oqpy

    constant = oqpy.declare_waveform_generator(
        "constant", [("amplitude", oqpy.complex128), ("length", oqpy.duration)]
    )
    (pulse,) = cycle_of(scheme).steps
    with oqpy.Cal(program):
        program.barrier(every)
        for name, samples in pulse.samples().items():
            for share in samples.conj() / scheme.device.drive(name).bound:
                program.play(
                    frames[name], constant(complex(share), _SECONDS * pulse.duration / pulse.slices)
                )


def _write_steps(program: Any, steps: Iterable[Any], modes: dict[str, Any]) -> None:
    """Gates are called by name, for the laboratory's own calibrations to define."""
    import oqpy

    outcome = oqpy.BitVar(name="outcome")
    for step in steps:
        if isinstance(step, Wait | Pulse):
            program.delay(_SECONDS * step.duration, list(modes.values()))
        elif isinstance(step, ECD):
            program.gate([modes[name] for name in step.modes], "ecd", *_parts(step.beta))
        elif step.when is None:
            _write_instant(program, step, modes[step.mode], outcome)
        else:
            with oqpy.If(program, outcome == step.when):
                _write_instant(program, step, modes[step.mode], outcome)


def _write_instant(program: Any, step: Any, mode: Any, outcome: Any) -> None:
    match step:
        case Measure():
            program.measure(mode, outcome)
        case Reset():
            program.reset(mode)
        case Rotate():
            program.gate(mode, "rotate", step.angle, step.phase)
        case Displace():
            program.gate(mode, "displace", *_parts(step.alpha))
        case Turn():
            program.gate(mode, "turn", step.angle)
        case SNAP():
            program.gate(mode, "snap", *step.angles)


def _parts(value: complex) -> tuple[float, float]:
    return float(np.real(value)), float(np.imag(value))
