"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class TruncationWarning(UserWarning):
    """Too few atoms were drawn for what was asked. The message says what would do.

    Args:
        message: As for any warning.

    Example:
        >>> import warnings, jax, jaxbnp as bnp
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", bnp.TruncationWarning)
        ...     path = bnp.DirichletProcess(1e4).sample(jax.random.key(0))
        >>> caught[0].category.__name__
        'TruncationWarning'
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
