"""A command as a process: its two streams and its exit status."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO

import typer

from dr_pyomo.errors import DataWarning, InputError, NotSolvedError
from dr_pyomo.report.screen import Screen

SYSTEM_ERROR, BAD_INPUT, NOT_SOLVED, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141


def complain(lines: Iterable[str]) -> None:
    screen = Screen(sys.stderr)
    for line in lines:
        screen.line(line)


@contextmanager
def command() -> Iterator[TextIO]:
    """Give a command the stream for its results, and turn its failures into an exit status."""
    try:
        with _plain_warnings(), _reserved_stdout() as out:
            yield out
    except InputError as error:
        complain(error.problems)
        raise typer.Exit(BAD_INPUT) from None
    except NotSolvedError as error:
        complain(f"{error.status}: {error}".split("\n"))
        raise typer.Exit(NOT_SOLVED) from None
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        raise typer.Exit(PIPE_CLOSED) from None
    except OSError as error:
        complain([f"dr-pyomo: {error}"])
        raise typer.Exit(SYSTEM_ERROR) from None


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, without Python's file and line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain([f"warning: {message}"])

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _reserved_stdout() -> Iterator[TextIO]:
    """Standard output for results alone: whatever a library prints goes to standard error.

    File descriptor 1 is not put back, because C libraries flush their buffers as late as exit.
    """
    out = sys.stdout
    own = out is sys.__stdout__
    if own:
        out.flush()
        out = os.fdopen(os.dup(1), "w", encoding=out.encoding)
        os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield out
    finally:
        if own:
            with suppress(OSError):  # every write was flushed, so this one has been raised already
                out.close()
