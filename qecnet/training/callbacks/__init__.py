"""What happens around the training loop: stopping, saving, logging and showing progress."""

from qecnet.training.callbacks.base import Callback
from qecnet.training.callbacks.progress import ProgressBar
from qecnet.training.callbacks.saving import ModelCheckpoint
from qecnet.training.callbacks.stopping import EarlyStopping
from qecnet.training.callbacks.tensorboard import TensorBoardLogger

__all__ = ["Callback", "EarlyStopping", "ModelCheckpoint", "ProgressBar", "TensorBoardLogger"]
