"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class TruncationWarning(UserWarning):
    """A method that was named to `jaxbnp sample` is off, or has too few atoms.

    The message says what would do. The default method always has enough atoms.

    Args:
        message: As for any warning.

    Example:
        >>> import warnings, jaxbnp as bnp
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", bnp.TruncationWarning)
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
