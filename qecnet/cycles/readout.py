"""The errors of a measurement, which a user may give in three forms.

- One number is the probability of a wrong report, for every true level.
- A list has that probability for each true level. In both of these forms, all wrong reports are
  equally likely.
- A list of lists is the *confusion matrix*. Its row j holds the probability of each report when the
  true level is j. It may have fewer columns than rows, as for a readout that cannot tell |e⟩ from
  |f⟩. The right report for such a high level is then the last one.

During training and fitting, any of the numbers may be a tensor.
"""

from typing import TypeGuard, cast

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.protection.parameters import real_tensor

ConfusionMatrix = tuple[tuple[float, ...], ...]
ReadoutError = float | tuple[float, ...] | ConfusionMatrix

_MAX_ROW_ERROR = 1.5e-3  # a row of a measured matrix may have been rounded to three digits
_ROUNDING_ERROR = 1e-9


def is_matrix(error: ReadoutError) -> TypeGuard[ConfusionMatrix]:
    """Whether the error is given as a whole confusion matrix."""
    return isinstance(error, tuple) and isinstance(error[0], tuple)


def to_readout_error(value: object, name: str) -> ReadoutError:
    """Check any of the three forms, and return it as a number or as tuples."""
    numbers = arrays.to_numpy(value, name)
    if numbers.imag.any() or numbers.ndim > 2 or numbers.size == 0:
        raise InputError(f"{name} must be a probability, a list of them, or a confusion matrix")
    probabilities = numbers.real
    for probability in probabilities.flat:
        if not 0 <= probability <= 1:
            raise InputError(f"{name} is a probability, but is {probability:g}")

    if probabilities.ndim == 0:
        return float(probabilities)
    if probabilities.ndim == 1:
        return tuple(probabilities.tolist())
    _check_confusion_matrix(probabilities, name)
    return tuple(tuple(row) for row in probabilities.tolist())


def _check_confusion_matrix(matrix: np.ndarray, name: str) -> None:
    level_count, report_count = matrix.shape
    if not 2 <= report_count <= level_count:
        raise InputError(
            f"{name} must have a row for each true level, and from 2 to that many columns, but "
            f"has {level_count} rows and {report_count} columns"
        )
    row_errors = abs(matrix.sum(axis=1) - 1)
    column_errors = abs(matrix.sum(axis=0) - 1)
    is_transposed = column_errors.max() < _ROUNDING_ERROR < row_errors.max()
    if row_errors.max() <= _MAX_ROW_ERROR and not is_transposed:
        return
    level = int(row_errors.argmax())
    message = (
        f"row j of {name} holds the probability of each report for the true level j, so it must "
        f"add up to 1, but row {level} adds up to {matrix[level].sum():g}"
    )
    if is_transposed:
        message += ". The columns do add up to 1, so transpose the matrix"
    raise InputError(message)


def outcome_count(error: ReadoutError, levels: int) -> int:
    """Return how many different outcomes a measurement of so many `levels` can report."""
    if is_matrix(error):
        return len(error[0])
    return levels


def report_probabilities(error: ReadoutError, levels: int) -> Tensor:
    """Return P[k, j], the probability that level j is reported as k; shape (outcomes, levels)."""
    if is_matrix(error):
        rows = [_normalised_row(row, level) for level, row in enumerate(error)]
        return torch.stack([_stacked(row) for row in rows], dim=1)
    # A single number serves every level.
    wrong = _stacked(tuple(wrong_reports(error).values()))
    identity = torch.eye(levels, dtype=torch.float64)
    return (1 - wrong) * identity + wrong * (1 - identity) / (levels - 1)


def _stacked(numbers: tuple[float, ...]) -> Tensor:
    return torch.stack([real_tensor(number) for number in numbers])


def _right_report(row: tuple[float, ...], level: int) -> int:
    return min(level, len(row) - 1)


def _normalised_row(row: tuple[float, ...], level: int) -> tuple[float, ...]:
    """Give the right report whatever probability the wrong ones leave."""
    right = _right_report(row, level)
    before = row[:right]
    after = row[right + 1 :]
    return (*before, 1 - sum(before) - sum(after), *after)


def wrong_reports(error: ReadoutError) -> dict[str, float]:
    """Return each probability of a wrong report, by its indices.

    The key is "" for a single number, the level for a list, such as "1", and the level and the
    report for a matrix, such as "1.0".
    """
    if is_matrix(error):
        return {
            f"{level}.{report}": probability
            for level, row in enumerate(error)
            for report, probability in enumerate(row)
            if report != _right_report(row, level)
        }
    if isinstance(error, tuple):
        by_level = cast(tuple[float, ...], error)
        return {str(level): probability for level, probability in enumerate(by_level)}
    return {"": error}


def with_wrong_report(error: ReadoutError, indices: str, probability: float) -> ReadoutError:
    """Replace one of the `wrong_reports`."""
    if not indices:
        return probability
    assert isinstance(error, tuple)
    level, *report = (int(index) for index in indices.split("."))
    if not is_matrix(error):
        return (*error[:level], probability, *error[level + 1 :])
    row = list(error[level])
    row[report[0]] = probability
    return (*error[:level], _normalised_row(tuple(row), level), *error[level + 1 :])


def for_levels(error: ReadoutError, levels: int) -> ReadoutError:
    """Adapt the error to another cutoff. Further levels are read out as the last one was."""
    if not isinstance(error, tuple):
        return error
    added_count = max(0, levels - len(error))
    padding = error[-1:] * added_count
    return cast(ReadoutError, (*error[:levels], *padding))
