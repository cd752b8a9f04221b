"""Small racks, and what their files play, read without qecnet's help."""

import tomllib

import numpy as np
import openpulse
from openpulse import ast

from qecnet import UnresolvedTone
from qecnet.units import HZ, parse_rate
from tests.fitting.laboratory import write


def line(lo, **more):
    usual = {"sample_rate": "100 MHz", "amplitude_per_volt": "400 kHz", "max_volts": 0.5}
    return {"lo": lo, **usual, "max_samples": 4000} | more


def lab_file(folder, encoding=None, **lines):
    return write(
        folder / "rack.toml", {"lines": lines} | ({"encoding": encoding} if encoding else {})
    )


def read_samples(path):
    times, i, q = np.loadtxt(path, delimiter=",", skiprows=1).T
    return times, i + 1j * q


def tones_in_samples(folder, lab):
    """H gains 2πk(I − iQ) exp(−2πi·lo·t) O + h.c., so each Fourier component is a tone."""
    tones = []
    for name, given in tomllib.loads(lab.read_text())["lines"].items():
        times, volts = read_samples(folder / f"{name}.csv")
        lo, per_volt = (parse_rate(given[key]) for key in ("lo", "amplitude_per_volt"))
        parts, places = np.fft.fft(volts) / len(volts), np.fft.fftfreq(len(times), times[1])
        for index in np.flatnonzero(abs(parts) > 1e-7):
            size, place = per_volt * abs(parts[index]), lo + HZ * places[index].round(4)
            tones.append(UnresolvedTone(name, size, place, np.angle(parts[index])))
    return tones


def waveforms_in_program(path):
    """By name, from the tree that the parser reads; and that tree."""

    def number(node):
        match node:
            case ast.UnaryExpression(expression=inner):
                return -number(inner)
            case ast.BinaryExpression(op=op, lhs=left, rhs=right):
                return number(left) + {"+": 1, "-": -1}[op.name] * number(right)
        return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)

    tree = openpulse.parse(path.read_text())
    blocks = [each for each in tree.statements if isinstance(each, ast.CalibrationStatement)]
    declared = [each for block in blocks for each in block.body]
    return {
        each.identifier.name: np.array([*map(number, each.init_expression.values)])
        for each in declared
        if isinstance(getattr(each, "type", None), ast.WaveformType)
    }, tree
