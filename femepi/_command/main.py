"""The `femepi` command: it finds the subcommand, and turns errors into exit statuses."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import click

from femepi._base.errors import FemepiError, FemepiWarning, InputError, SolverError
from femepi._base.progress import show_progress
from femepi._base.version import __version__
from femepi._command import process

_COMMANDS = ("run", "new", "mesh", "fit", "report", "converge", "sweep", "reproduce")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(import_module(f"femepi._command.{cmd_name}"), cmd_name)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="femepi %(version)s")
def femepi() -> None:
    """Finite elements for epidemics in space. Try: femepi run morocco

    The exit status is 0 on success, 2 for bad input and 3 when a solver does not converge.
    """


def main(args: Sequence[str] | None = None) -> NoReturn:
    # Imports make a great many objects and no garbage, so collecting less often speeds them up.
    gc.set_threshold(200_000, 50, 100)
    process.keep_every_letter()
    if alone := args is None:  # otherwise the process is some other program's
        process.keep_to_cpu_quota()
        process.watch_for_interrupt()
    try:
        with show_progress(), warnings.catch_warnings():
            warnings.simplefilter("default", FemepiWarning)
            warnings.showwarning = _Warner()
            femepi.main(args, prog_name="femepi", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        if alone:
            process.exit_interrupted()
        _fail(process.INTERRUPTED, process.INTERRUPTED_STATUS)
    except InputError as error:
        _fail(error, 2)
    except SolverError as error:
        _fail(error, 3)
    except FemepiError as error:
        _fail(error, 1)
    except MemoryError:
        _fail("the memory ran out. Raise domain.size or time.step, or lower solver.memory.", 2)
    except Exception as error:
        if os.environ.get("FEMEPI_DEBUG"):
            raise
        _fail(f"femepi itself failed ({error!r}). Set FEMEPI_DEBUG=1 for the details.", 1)
    gc.freeze()  # spares the last collection, at exit
    sys.exit(0)


class _Warner:
    """Shows each warning once, without the line of code that raised it."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: object, *details: object, **more: object) -> None:
        if str(message) not in self._seen:
            self._seen.add(str(message))
            click.echo(f"warning: {message}", err=True)


def _fail(message: object, status: int) -> NoReturn:
    click.echo(f"error: {message}", err=True)
    sys.exit(status)
