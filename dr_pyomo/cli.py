"""The `dr-pyomo` command. Each command imports what it needs, so that `--help` starts quickly."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from dr_pyomo import __version__
from dr_pyomo.errors import DataWarning, InputError, NotSolvedError
from dr_pyomo.report.screen import Screen

if TYPE_CHECKING:
    from dr_pyomo.result import Result

SYSTEM_ERROR, BAD_INPUT, NOT_SOLVED, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _file_option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Readings file")


def _fault_option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Faults to plant")


Case = Annotated[
    Path,
    typer.Argument(
        metavar="CASE", help="A folder with plant.yaml and readings.csv, or a plant file."
    ),
]
ReadingsFile = Annotated[Path | None, _file_option("FILE", "Use these readings instead.")]
Decimal = Annotated[str | None, _file_option("MARK", "The decimal mark: '.' or ','.")]
Dates = Annotated[str | None, _file_option("ORDER", "Day, month and year: dmy, mdy or ymd.")]
Encoding = Annotated[str | None, _file_option("NAME", "The text encoding, such as cp1252.")]
Sheet = Annotated[str | None, _file_option("NAME", "The workbook's sheet.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dr-pyomo {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Reconcile plant readings, and find faulty meters, leaks and unrecorded movements.

    Exit status: 0 solved, with or without findings; 2 bad input; 3 not solved.
    """


@app.command()
def reconcile(
    case: Case,
    readings: ReadingsFile = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use this method, not the plant's own.")
    ] = None,
    solver: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use this solver, not the method's own.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="An option of the method. Repeatable."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object per period, and nothing else.")
    ] = False,
    decimal: Decimal = None,
    dates: Dates = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Balance the readings, and say what is wrong with them."""
    with _command() as out:
        from dr_pyomo.api import read_case
        from dr_pyomo.methods import run

        options, problems = _options(settings or [])
        try:
            plant, table = read_case(
                case, readings, decimal=decimal, dates=dates, encoding=encoding, sheet=sheet
            )
        except InputError as error:
            raise InputError(problems + error.problems) from None
        if table is None:
            problems.append(f"{case}: there are no readings. Name a file with --readings.")
        if problems or table is None:
            raise InputError(problems)
        unsolved: list[Result] = []
        several = len(table) > 1
        results = _watch(run(plant, table, method, solver, options), several, unsolved)
        _report(results, out, as_json, several)
        if unsolved:
            raise typer.Exit(NOT_SOLVED)


@app.command()
def check(
    case: Case,
    readings: ReadingsFile = None,
    decimal: Decimal = None,
    dates: Dates = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """List every problem in the files, or else what is observable and what is redundant."""
    with _command() as out:
        from dr_pyomo.api import read_case
        from dr_pyomo.methods.survey import survey
        from dr_pyomo.report.terminal import show_survey

        plant, table = read_case(
            case, readings, decimal=decimal, dates=dates, encoding=encoding, sheet=sheet
        )
        show_survey(Screen(out), plant, table, survey(plant, table))


@app.command()
def study(
    case: Case,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help='A method to compare, as sv or "sv C=0.1". Repeatable.'),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="An option of every method that has it."),
    ] = None,
    trials: Annotated[int, typer.Option(metavar="N", help="How many sets of readings.")] = 100,
    seed: Annotated[int, typer.Option(metavar="N", help="Another seed gives other draws.")] = 0,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many processes; by default, all cores.")
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="True values, not the case's true.csv.")
    ] = None,
    bias: Annotated[
        list[str] | None, _fault_option("METER[=SIZE]", "As x2, x2=1.5 or any=+-3..9sigma.")
    ] = None,
    leak: Annotated[list[str] | None, _fault_option("NODE[=SIZE]", "As N2=1.8 or any=10%.")] = None,
    movement: Annotated[
        list[str] | None, _fault_option("ROUTE[=SIZE]", "As N1:N3=2, any, or a stream to lose.")
    ] = None,
    outliers: Annotated[
        str | None, _fault_option("SHARE[=SIZE]", "Each reading's chance of one; 0 for none.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object per method, and nothing else.")
    ] = False,
    readings: ReadingsFile = None,
    decimal: Decimal = None,
    dates: Dates = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Compare methods on simulated readings. With no fault named, each trial has a random bias."""
    with _command() as out:
        from dr_pyomo.api import read_case
        from dr_pyomo.files.cases import locate
        from dr_pyomo.files.readings import read_readings
        from dr_pyomo.report.study import show_study, study_lines
        from dr_pyomo.study.run import compare

        options, problems = _options(settings or [])
        if problems:
            raise InputError(problems)
        plant, table = read_case(
            case, readings, decimal=decimal, dates=dates, encoding=encoding, sheet=sheet
        )
        own = locate(case).plant.with_name("true.csv")
        truth = truth or (own if own.exists() else None)
        true = truth and read_readings(truth, decimal=decimal, encoding=encoding)
        faults = {"bias": bias, "leak": leak, "movement": movement}
        faults = faults if outliers or any(faults.values()) else {"bias": ["any"]}
        scores = compare(
            plant, true, table, method or None, options, faults, outliers, trials, seed, workers
        )
        if as_json:
            print(*study_lines(scores), sep="\n", file=out, flush=True)
        else:
            planted = [f"{kind} {text}" for kind, texts in faults.items() for text in texts or ()]
            planted += [f"outliers {outliers}"] if outliers else []
            source = truth.name if truth else "the reconciled readings"
            title = f"{trials} trials on {source}, seed {seed}, with {', '.join(planted)}"
            show_study(Screen(out), title, scores)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The case to copy.")] = None,
) -> None:
    """List the shipped cases, or copy one into ./NAME."""
    with _command() as out:
        from dr_pyomo.files.cases import copy_example, examples

        screen = Screen(out)
        if name is None:
            header = ["example", "what it is"]
            screen.table(header, examples().items(), words=set(header))
            screen.line("Copy one here with: dr-pyomo example NAME")
        else:
            folder = copy_example(name, Path())
            screen.line(f"Copied to {folder}. Next: dr-pyomo reconcile {folder}")


def main() -> None:
    app(prog_name="dr-pyomo")


def _options(settings: list[str]) -> tuple[dict[str, object], list[str]]:
    """The options given by --set, and what is wrong with them."""
    options: dict[str, object] = {}
    problems = []
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not key or "=" not in setting:
            problems.append(f'--set "{setting}" is not KEY=VALUE. Write it like --set gap=0.01.')
        elif options.setdefault(key, value) != value:
            problems.append(f'--set gives "{key}" two values. Keep one.')
    return options, problems


def _watch(
    results: Iterable["Result"], several: bool, unsolved: list["Result"]
) -> Iterator["Result"]:
    """Pass results on. Those not solved are explained on standard error, and collected."""
    from dr_pyomo.report.sentences import period_name

    for position, result in enumerate(results, 1):
        if not result.solved:
            unsolved.append(result)
            place = f"{period_name(result.time, position)}: " if several else ""
            _complain(f"{place}{result.status}: {result.message}".split("\n"))
        yield result


def _report(results: Iterable["Result"], out: TextIO, as_json: bool, several: bool) -> None:
    from dr_pyomo.report.json_lines import json_line
    from dr_pyomo.report.terminal import show_periods, show_result

    if as_json:
        for result in results:
            print(json_line(result), file=out, flush=True)
    elif several:
        show_periods(Screen(out), results)
    else:
        for result in results:
            show_result(Screen(out), result)


def _complain(lines: Iterable[str]) -> None:
    screen = Screen(sys.stderr)
    for line in lines:
        screen.line(line)


@contextmanager
def _command() -> Iterator[TextIO]:
    """Give a command the stream for its results, and turn its failures into an exit status."""
    try:
        with _plain_warnings(), _reserved_stdout() as out:
            yield out
    except InputError as error:
        _complain(error.problems)
        raise typer.Exit(BAD_INPUT) from None
    except NotSolvedError as error:
        _complain(f"{error.status}: {error}".split("\n"))
        raise typer.Exit(NOT_SOLVED) from None
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        raise typer.Exit(PIPE_CLOSED) from None
    except OSError as error:
        _complain([f"dr-pyomo: {error}"])
        raise typer.Exit(SYSTEM_ERROR) from None


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, without Python's file and line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _complain([f"warning: {message}"])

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
