"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer


def _file_option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Readings file")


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
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="How many processes; by default, all cores for a long run."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]


def read_settings(settings: list[str]) -> tuple[dict[str, object], list[str]]:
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
