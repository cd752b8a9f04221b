"""Training a model: the loop, its callbacks, checkpoints, starting points and search."""

from qecnet.training.callbacks import (
    Callback,
    EarlyStopping,
    ModelCheckpoint,
    ProgressBar,
    TensorBoardLogger,
)
from qecnet.training.checkpoint import Checkpoint, load_checkpoint
from qecnet.training.pruning import prune
from qecnet.training.trainer import Trainer, TrainerState
from qecnet.training.warm_start import warm_start

__all__ = [
    "Callback",
    "Checkpoint",
    "EarlyStopping",
    "ModelCheckpoint",
    "ProgressBar",
    "TensorBoardLogger",
    "Trainer",
    "TrainerState",
    "load_checkpoint",
    "prune",
    "warm_start",
]
