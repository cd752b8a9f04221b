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
    """A saved point of a fit, from which it can resume or another model can start.

    Attributes:
        model: the model's `state_dict`.
        scheme: the code and the drives that those parameters describe.
        trainer: the trainer's `state_dict`.
        config: the text of the run's TOML file, if it has one.

    Example:
        >>> from qecnet import AQECModel, oscillator_with_ancilla
        >>> from qecnet.training import Checkpoint, load_checkpoint
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> Checkpoint(model.state_dict(), model.to_scheme(), trainer={}).save("start.pt")
        >>> load_checkpoint("start.pt").scheme.dims
        (3, 2)
    """

    model: dict[str, Tensor]
    scheme: Scheme
    trainer: dict[str, Any]
    config: str | None = None

    def save(self, path: files.PathLike) -> None:
        """Write the file. A crash while writing leaves any earlier file intact.

        Args:
            path: by convention it ends in `.pt`.
        """
        scheme = {
            key: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
            for key, value in self.scheme.to_arrays().items()
        }
        header = {"format": FORMAT, "format_version": max(1, self.scheme.format_version - 1)}
        buffer = BytesIO()
        torch.save(header | vars(self) | {"scheme": scheme}, buffer)
        files.write_atomically(path, buffer.getvalue())


def load_checkpoint(path: files.PathLike) -> Checkpoint:
    """Read a checkpoint. No code in the file is run.

    Args:
        path: a file written by `ModelCheckpoint` or `Checkpoint.save`.

    Returns:
        Its contents, with all tensors on the CPU.

    Raises:
        InputError: if the file is missing, damaged, or from a newer qecnet.

    Example:
        >>> from qecnet import AQECModel, Trainer, oscillator_with_ancilla
        >>> from qecnet.training import ModelCheckpoint, load_checkpoint
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> state = Trainer(2, [ModelCheckpoint("saved")]).fit(model)
        >>> load_checkpoint("saved/last.pt").trainer["state"]["step"]
        2
    """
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
