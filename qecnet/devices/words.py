"""Code words written as text, such as "|1> + |5>" or "(|0,2> - i|2,0>)/sqrt(2)"."""

import ast
import cmath
import math
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qecnet.errors import InputError
from qecnet.units import plain_text

_KET = re.compile(r"\|\s*(\d{1,9}(?:\s*,\s*\d{1,9})*)\s*[>⟩〉]")
_TOKEN = re.compile(r"\s*(ket\d+|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|sqrt|exp|pi|[ij()*/^+-])")
_CONSTANTS = {"i": 1j, "j": 1j, "pi": math.pi}
_FUNCTIONS = {"sqrt": cmath.sqrt, "exp": cmath.exp}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TOO_DEEP = RecursionError, MemoryError  # how Python's parser refuses deep nesting
_SMALLEST_SHOWN = 0.03  # amplitude
_MOST_SHOWN = 10
_SLIGHT_TURN = 2  # degrees, which change a word no more than the amplitudes left out
_MOST_OVERLAP = 1e-3  # what the rounding of printed amplitudes leaves


def parse_words(texts: Sequence[str], dims: Sequence[int]) -> np.ndarray:
    """Normalised kets of the storage modes, whose levels are `dims`, as rows."""
    words = np.array([_parse(text, dims, f"words[{i}]") for i, text in enumerate(texts)])
    overlaps = np.triu(abs(words.conj() @ words.T), 1)
    if overlaps.max() > _MOST_OVERLAP:
        i, j = np.unravel_index(overlaps.argmax(), overlaps.shape)
        raise InputError(
            f"words[{i}] and words[{j}] must be orthogonal, but overlap by {overlaps.max():.3g}"
        )
    return words


def _parse(text: str, dims: Sequence[int], place: str) -> np.ndarray:
    names: dict[str, Any] = dict(_CONSTANTS)

    def name_ket(match: re.Match[str]) -> str:
        levels = [int(level) for level in match[1].split(",")]
        if len(levels) != len(dims) or any(np.greater_equal(levels, dims)):
            raise InputError(
                f"{place}: {match[0]} must give a level of each storage mode, below {list(dims)}"
            )
        name = f"ket{len(names)}"
        names[name] = np.eye(1, math.prod(dims), int(np.ravel_multi_index(levels, dims)))[0]
        return f" {name} "

    clean = plain_text(text).lower().replace("π", "pi").replace("∣", "|")
    clean = _KET.sub(name_ket, re.sub(r"√\s*([\d.]+)", r"sqrt(\1)", clean).replace("√", "sqrt"))
    try:
        with np.errstate(all="raise"):
            ket = _value(ast.parse(_with_products(clean), mode="eval").body, names)
            return ket / np.linalg.norm(ket, axis=0)
    except (SyntaxError, ValueError, KeyError, TypeError, ArithmeticError, *_TOO_DEEP):
        raise InputError(
            f'{place} = "{text}" is zero or cannot be read. Write a sum of kets, such as '
            '"|1> + |5>" or "0.6|0,2> - 0.8i|2,0>"'
        ) from None


def _with_products(text: str) -> str:
    """The text as Python, with * where factors stand side by side."""
    tokens = _TOKEN.findall(text)
    if "".join(tokens) != "".join(text.split()):
        raise ValueError(text)
    result = ""
    for before, token in zip(["(", *tokens], tokens, strict=False):
        if before == token == "*" or {before[0], token[0]} <= set("0123456789."):
            raise ValueError(text)
        joined = before in ("(", "*", "/", "^", "+", "-", *_FUNCTIONS) or token in ")*/^+-"
        result += token if joined else f"*{token}"
    return result.replace("^", "**")


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return names[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_value(operand, names))
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _FUNCTIONS[name](_value(argument, names))
        case ast.BinOp(left=left, op=op, right=right):
            sides = _value(left, names), _value(right, names)
            kets = [np.ndim(side) for side in sides]
            allowed = {ast.Mult: sum(kets) < 2, ast.Div: not kets[1], ast.Pow: not any(kets)}
            if allowed.get(type(op), kets[0] == kets[1]):
                return _OPERATORS[type(op)](*sides)
    raise ValueError(node)


def write_words(words: np.ndarray, dims: Sequence[int]) -> list[str]:
    """Texts from which `parse_words` gives these kets again, to nine digits."""
    return [
        " + ".join(
            f"({value.real:.9f} {value.imag:+.9f}i)|{label}>"
            for label, value in zip(ket_labels(dims), word, strict=True)
            if abs(value) > 1e-9
        )
        for word in words
    ]


def ket_labels(dims: Sequence[int]) -> list[str]:
    return [",".join(map(str, levels)) for levels in np.ndindex(*dims)]


def show_word(word: np.ndarray, labels: Sequence[str]) -> str:
    """The largest amplitudes, less the global phase; with a sign where that is all a phase is."""
    largest = np.argsort(-abs(word))[:_MOST_SHOWN]
    shown, text = sorted(i for i in largest if abs(word[i]) > _SMALLEST_SHOWN), ""
    for index in shown:
        degrees = round(float(np.angle(word[index] / word[largest[0]], deg=True)))
        sign = "−" if abs(degrees) >= 180 - _SLIGHT_TURN else "+"
        angle = f"∠{degrees}°" if _SLIGHT_TURN < abs(degrees) < 180 - _SLIGHT_TURN else ""
        text += f" {sign} {abs(word[index]):.3f}{angle} |{labels[index]}⟩"
    return text.removeprefix(" +").strip()
