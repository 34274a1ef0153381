"""The package's exceptions and warning, and the wording that their messages share."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from dr_pyomo.status import Status


class InputError(ValueError):
    """Bad input. `problems` holds one message per fault, each with its place and a fix."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class NotSolvedError(RuntimeError):
    """There are no values to give. `status` is `infeasible` or `failed`, as plain text."""

    def __init__(self, message: str, status: str = Status.FAILED) -> None:
        self.status = str(status)
        super().__init__(message, self.status)

    def __str__(self) -> str:
        return str(self.args[0])


class DataWarning(UserWarning):
    """The input was usable, but the user should know how it was taken."""


@contextmanager
def collected(problems: list[str]) -> Iterator[None]:
    """Add an InputError's problems to the list and go on, so that all are reported at once."""
    try:
        yield
    except InputError as error:
        problems += error.problems


def refuse(problems: list[str], most: int = 50) -> None:
    """Raise InputError if there are any problems. Of too many, the rest are only counted."""
    if problems:
        more = [f"There are {len(problems) - most:,} more problems."] * (len(problems) > most)
        raise InputError(problems[:most] + more)


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def closest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells."""
    folded = {other.casefold(): other for other in islice(known, 5000)}
    matches = difflib.get_close_matches(name[:100].casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggest(name: str, known: Iterable[str], otherwise: str) -> str:
    """The fix for an unknown name: the closest known one, or else the given advice."""
    match = closest(name, known)
    return otherwise if match is None else f'Did you mean "{match}"?'


def listing(names: Sequence[str], most: int = 8, last: str = "and") -> str:
    """Names as a phrase: `a, b and c`, or `a, b and 40 more`."""
    shown = list(names[:most]) + ([f"{len(names) - most} more"] if len(names) > most else [])
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)
