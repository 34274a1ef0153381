"""`dr-pyomo reconcile`."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from dr_pyomo.cli.arguments import (
    Case,
    Dates,
    Decimal,
    Encoding,
    ReadingsFile,
    Sheet,
    read_settings,
)
from dr_pyomo.cli.process import NOT_SOLVED, command, complain
from dr_pyomo.errors import InputError
from dr_pyomo.report.screen import Screen

if TYPE_CHECKING:
    from dr_pyomo.result import Result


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
    with command() as out:
        from dr_pyomo.api import read_case
        from dr_pyomo.methods import run

        options, problems = read_settings(settings or [])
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


def _watch(
    results: Iterable["Result"], several: bool, unsolved: list["Result"]
) -> Iterator["Result"]:
    """Pass results on. Those not solved are explained on standard error, and collected."""
    from dr_pyomo.report.sentences import period_name

    for position, result in enumerate(results, 1):
        if not result.solved:
            unsolved.append(result)
            place = f"{period_name(result.time, position)}: " if several else ""
            complain(f"{place}{result.status}: {result.message}".split("\n"))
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
