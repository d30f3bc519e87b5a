"""A progress bar on standard error, shown only on a terminal."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Step = TypeVar("Step")


@contextmanager
def progress_bar(
    total: int, description: str, enabled: bool, at_first: str = ""
) -> Iterator[Callable[[int], None]]:
    """Gives a function that any thread may call with the steps that it has just done."""
    import rich.console  # Deferred, to keep `import jaxbnp` quick.
    import rich.progress

    console = rich.console.Console(stderr=True)
    if not (enabled and (console.is_terminal or console.is_jupyter)):
        yield lambda steps: None
        return
    with rich.progress.Progress(console=console, transient=True) as bar:
        task = bar.add_task(at_first or description, total=total)
        yield lambda steps: bar.update(task, advance=steps, description=description)


def track(steps: Sequence[Step], description: str, enabled: bool = True) -> Iterator[Step]:
    with progress_bar(len(steps), description, enabled) as advance:
        for step in steps:
            yield step
            advance(1)
