"""A progress bar on standard error, shown only on a terminal."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

Step = TypeVar("Step")


def track(steps: Sequence[Step], description: str, enabled: bool = True) -> Iterable[Step]:
    import rich.console  # Deferred, to keep `import jaxbnp` quick.
    import rich.progress

    console = rich.console.Console(stderr=True)
    if not (enabled and (console.is_terminal or console.is_jupyter)):
        return steps
    return rich.progress.track(steps, description, console=console, transient=True)
