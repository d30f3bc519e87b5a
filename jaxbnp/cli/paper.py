"""`jaxbnp paper`."""

import importlib
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import jax
import typer

from jaxbnp._support.progress import track
from jaxbnp.cli.options import Force, Seed
from jaxbnp.cli.output import check_writable, say, show_table, write_csv, write_figure
from jaxbnp.paper import tables
from jaxbnp.paper.tables import Row
from jaxbnp.paper.verdict import verdict

_TABLES = ("table1", "table2", "table3", "inverse_gaussian")
_FIGURES = (1, 2, 3, 4)
# Each quantity, its heading, and the further columns that go beside it where a sampler has them.
_VIEWS = (
    ("mean error", "largest error of the mean, which is Monte Carlo noise", ("published",)),
    (
        "sd error",
        "largest error of the standard deviation",
        ("published", "by the paper's formula"),
    ),
    ("variance ratio", "variance over the true variance; 1 is right", ("in theory",)),
)


def _cell(row: Row, column: str) -> str:
    value, error = row[column], row.get(f"{column} se")
    digits = 3 if "ratio" in column else 5 if "error" in column else 4
    if error is not None:
        return f"{value:.{digits}f} ± {error:.{digits}f}"
    return (
        f"{value:g}"
        if column in ("i", "discount", "concentration", "published")
        else f"{value:.{digits}f}"
    )


def _show(title: str, rows: list[Row], columns: dict[str, str]) -> None:
    show_table(title, list(columns.values()), ([_cell(row, c) for c in columns] for row in rows))


def _show_comparison(title: str, rows: list[Row]) -> None:
    samplers = dict.fromkeys(column.split(":")[0] for column in rows[0] if ":" in column)
    for quantity, heading, companions in _VIEWS:
        columns = {
            c: symbol for c, symbol in (("discount", "α"), ("concentration", "θ")) if c in rows[0]
        }
        for sampler in samplers:
            columns[f"{sampler}: {quantity}"] = sampler
            for companion in companions:
                if (column := f"{sampler}: {quantity} {companion}") in rows[0]:
                    columns[column] = f"{sampler},\n{companion.removeprefix('by the ')}"
        _show(f"{title}: {heading}", rows, columns)


def paper(
    quick: Annotated[bool, typer.Option("--quick", help="Use 2,000 atoms, not 50,000.")] = False,
    out: Annotated[Path, typer.Option(help="Folder for CSV and PNG files.")] = Path(
        "paper-results"
    ),
    seed: Seed = 0,
    force: Force = False,
) -> None:
    """Reproduce the paper's tables and figures, with the published values beside ours."""
    jax.config.update("jax_enable_x64", True)
    out.mkdir(parents=True, exist_ok=True)
    for name in [f"{table}.csv" for table in _TABLES] + [f"figure{n}.png" for n in _FIGURES]:
        check_writable(out / name, force)
    keys = jax.random.split(jax.random.key(seed), 7)

    def report(name: str, title: str, rows: list[Row]) -> list[Row]:
        write_csv(out / f"{name}.csv", list(rows[0]), (row.values() for row in rows))
        if any(":" in column for column in rows[0]):
            _show_comparison(title, rows)
        else:
            _show(title, rows, {c: c for c in rows[0] if not c.endswith(" se")})
        return rows

    try:
        from jaxbnp.paper.figures import figure

        numbers, outcome = (
            list(_FIGURES),
            f"Wrote the CSV files and figure1.png to figure4.png in {out}",
        )
    except ImportError as error:
        numbers, outcome = [], f"Wrote the tables to {out}, but no figures: {error}"
    importlib.import_module(
        "jaxbnp.bijectors"
    )  # Here, so that two threads do not race to load TFP.

    # Much of the time goes to compiling, which a second thread overlaps.
    background = ThreadPoolExecutor(1)
    try:
        comparison = background.submit(tables.inverse_gaussian, keys[0])
        figures = [(n, background.submit(figure, n, keys[2 + n], quick)) for n in numbers]
        atoms = "2,000 atoms here, 50,000 in the paper" if quick else "50,000 atoms"
        first = report("table1", "Table 1: Pr(stick i + 1 < stick i), Pitman-Yor", tables.table_1())
        second = report(
            "table2", "Table 2: the same for inverse-Gaussian sticks", tables.table_2(keys[1])
        )
        third = report("table3", f"Table 3 ({atoms})", tables.table_3(keys[2], quick))
        last = report("inverse_gaussian", "Inverse-Gaussian (50 atoms)", comparison.result())
        for number, drawing in track(figures, "Figures"):
            write_figure(out / f"figure{number}.png", drawing.result())
    finally:
        background.shutdown(cancel_futures=True)
    for sentence in verdict([first, second, third, last]):
        say(textwrap.fill(sentence, 79, subsequent_indent="  "))
    say(outcome)
