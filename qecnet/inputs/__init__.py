"""Validation of users' numbers, files and sizes, done once where they come in."""

from qecnet.inputs.arrays import ArrayLike as ArrayLike
from qecnet.inputs.files import PathLike as PathLike
