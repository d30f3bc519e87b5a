"""Tables on the terminal, and files on disk."""

import csv
import io
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from jaxbnp._support.files import atomic_write


def say(text: str, err: bool = False) -> None:
    """Print a line. If its reader has gone, as `head` does, the work goes on to write its files."""
    stream = sys.stderr if err else sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def distinct_digits(points: Sequence[float]) -> list[str]:
    """With enough digits to show each gap between the points to under 1%."""
    finite = np.unique([point for point in points if np.isfinite(point)])
    if len(finite) < 2:
        return [f"{point:.15g}" for point in points]
    digits = np.clip(np.ceil(np.log10(abs(finite).max() / np.diff(finite).min())) + 3, 4, 17)
    return [f"{point:.{digits:.0f}g}" for point in points]


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    # Never narrower than the table, or digits would be cut.
    console = Console(width=200, highlight=False, markup=False)
    with console.capture() as captured:
        console.print(title, style="bold", soft_wrap=True)
        console.print(table)
    say(captured.get().removesuffix("\n"))


def check_writable(path: Path, force: bool) -> None:
    """Fail before the work is done, not after."""
    if path.is_dir():
        raise ValueError(f"{path} is a directory")
    if os.path.lexists(path) and not force:
        raise ValueError(f"{path} exists; pass --force to overwrite it")
    if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise ValueError(f"{path.parent} is not a directory that can be written to")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(header)
        writer.writerows(rows)
        text.detach()


def write_figure(path: Path, figure: Any) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
