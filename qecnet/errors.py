"""The exceptions that qecnet raises on purpose."""


class QecnetError(Exception):
    """Base of every error whose message is meant for the user.

    Example:
        >>> from qecnet import QecnetError, SolverError
        >>> issubclass(SolverError, QecnetError)
        True
    """


class InputError(QecnetError, ValueError):
    """An argument, a config or a file cannot be used; the message names the cause.

    Example:
        >>> from qecnet import InputError, codes
        >>> try:
        ...     codes.binomial(cutoff=3)
        ... except InputError as error:
        ...     print(error)
        this code needs a cutoff of at least 5, but it is 3
    """


class LimitError(InputError):
    """The input is sound, but larger than qecnet takes."""


class SolverError(QecnetError, RuntimeError):
    """A solver could not meet its tolerance."""


class TrainingError(QecnetError, RuntimeError):
    """An optimisation cannot go on."""


class ResultWarning(UserWarning):
    """What a result lists under `warnings`, from a function that returns a bare number."""
