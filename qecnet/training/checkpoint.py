"""The checkpoint file: tensors and plain values only, so that loading it can run no code."""

import warnings
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import files
from qecnet.scheme import Scheme

FORMAT = "qecnet-checkpoint"
FORMAT_VERSION = 3  # one less than that of its scheme, and at least 1


@dataclass
class Checkpoint:
    model: dict[str, Tensor]  # the model's `state_dict`
    scheme: Scheme  # what those parameters mean, so that any other model can start from them
    trainer: dict[str, Any]
    config: str | None = None  # the run's TOML

    def save(self, path: files.PathLike) -> None:
        scheme = {
            key: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
            for key, value in self.scheme.to_arrays().items()
        }
        header = {"format": FORMAT, "format_version": max(1, self.scheme.format_version - 1)}
        buffer = BytesIO()
        torch.save(header | vars(self) | {"scheme": scheme}, buffer)
        files.write_atomically(path, buffer.getvalue())


def load_checkpoint(path: files.PathLike) -> Checkpoint:
    path = Path(path)
    files.check_archive(path, "checkpoint")
    foreign = InputError(f"{path} is not a qecnet checkpoint")
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises many kinds on a file that is not its own
        raise foreign from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise foreign
    files.check_version(path, stored.get("format_version"), FORMAT_VERSION)
    try:
        scheme = Scheme.from_arrays(stored["scheme"])
        return Checkpoint(stored["model"], scheme, stored["trainer"], stored["config"])
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{path} is incomplete or damaged: {error}") from None
