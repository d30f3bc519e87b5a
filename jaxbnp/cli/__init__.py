"""The `jaxbnp` command."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import typer

from jaxbnp._support.precision import USE_64_BITS
from jaxbnp._version import __version__
from jaxbnp.cli.options import CHOICES
from jaxbnp.cli.output import say
from jaxbnp.cli.paper import paper
from jaxbnp.cli.sample import sample

app = typer.Typer(
    help="Random probability measures in JAX.", add_completion=False, rich_markup_mode=None
)
app.command(epilog=CHOICES, short_help="Draw paths of a process.")(sample)
app.command(short_help="Reproduce the paper's tables and figures.")(paper)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Typer hangs the options that come before a command on a function."""


def _cache_compilations() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxbnp"
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # The cache only saves time.
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def main() -> None:
    """Run the command, and turn any fault of the input into one line and a non-zero exit."""
    _cache_compilations()
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", err=True)
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="jaxbnp", standalone_mode=False))
    except Exception as error:
        if hasattr(error, "format_message"):  # Typer's own complaints about the options.
            message, status = error.format_message(), 2
        elif isinstance(error, ValueError | TypeError | MemoryError | OSError | ImportError):
            message, status = str(error), 1 if isinstance(error, OSError | ImportError) else 2
        elif isinstance(error, jax.errors.JaxRuntimeError) and "Out of memory" in str(error):
            message, status = f"{str(error).splitlines()[0]}; lower --n or --paths", 2
        else:
            raise
        message = message.replace(USE_64_BITS, "leave out --float32")
        typer.echo(f"error: {' '.join(message.split())}", err=True)
        sys.exit(status)
