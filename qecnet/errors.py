"""The exceptions that qecnet raises on purpose."""


class QecnetError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(QecnetError, ValueError):
    """An argument, a config or a file cannot be used; the message names the cause."""


class LimitError(InputError):
    """The input is sound, but larger than qecnet takes."""


class SolverError(QecnetError, RuntimeError):
    """A solver could not meet its tolerance."""


class TrainingError(QecnetError, RuntimeError):
    """An optimisation cannot go on."""
