"""The `pgac` command: settings that every command shares, and errors as one sentence."""

import io
import sys
import warnings
from typing import Annotated, Any, NoReturn

import jax
import typer

from ..display.text import printable
from ..runtime.cache import use_compilation_cache
from ..version import __version__
from .fit import fit
from .gradcheck import gradcheck
from .league import league
from .reproduce import reproduce
from .study import study
from .tune import tune

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (reproduce, study, league, tune, fit, gradcheck):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pgac {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Policy gradient adaptive control for the LQR. Every gain is that of u = +K x."""


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    # A full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    warnings.showwarning = _show_warning
    try:
        app(prog_name="pgac")
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error))
    except (ValueError, TypeError, MemoryError, ArithmeticError) as error:
        _fail(str(error) or "out of memory")


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "note" if category is UnicodeWarning else "warning"  # a guess at an encoding is no fault
    print(f"{label}: {printable(str(message))}", file=sys.stderr)


def _fail(message: str) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr, flush=True)
    sys.exit(1)
