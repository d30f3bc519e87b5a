"""Tables on the terminal, and files on disk."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from jaxbnp._support.files import atomic_write


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    console = Console(highlight=False, markup=False)
    console.print(title, style="bold")
    # Never narrower than the table, or digits would be cut.
    Console(width=max(console.width, 200), markup=False).print(table)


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
