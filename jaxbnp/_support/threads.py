"""Work on other threads, which an interrupt of the calling one need not wait for."""

import atexit
import gc
import io
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

_NAME = "jaxbnp worker"


class _AtExit:
    """A worker that woke while Python was shutting down would abort the process.

    So the workers are waited for, unless Ctrl-C is ending the program. Python would then kill
    itself at the very end, and this does so sooner: once every exit handler has run and is dropped.
    """

    is_killed = False

    def __call__(self) -> None:
        workers = [thread for thread in threading.enumerate() if thread.name == _NAME]
        is_interrupted = getattr(sys, "last_type", None) is KeyboardInterrupt
        self.is_killed = bool(workers) and is_interrupted and not hasattr(sys, "ps1")
        for worker in () if self.is_killed else workers:
            worker.join()

    def __del__(self) -> None:
        if self.is_killed:
            for file in (x for x in gc.get_objects() if issubclass(type(x), io.IOBase)):
                with suppress(Exception):
                    file.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)


atexit.register(_AtExit())


def in_turns(
    tasks: Sequence[Callable[[], Any]], workers: int, watch: Callable[[], bool] = lambda: True
) -> None:
    """Call each task again for as long as it returns true, and `watch` now and then until it does.

    After an error or an interrupt, no further turn begins.
    """
    waiting, errors = deque(tasks), []
    stop, has_left = threading.Event(), [threading.Event() for _ in range(workers)]

    def work(left: threading.Event) -> None:
        with suppress(IndexError):
            while not stop.is_set():
                task = waiting.popleft()
                try:
                    waiting.extend([task] if task() else [])
                except BaseException as error:
                    errors.append(error)
                    stop.set()
        left.set()

    try:
        for left in has_left:
            threading.Thread(target=work, args=(left,), name=_NAME, daemon=True).start()
        has_watched = False
        for left in has_left:
            while not left.wait(0.1):
                has_watched = has_watched or watch()
    finally:
        stop.set()
    if errors:
        raise errors[0]
