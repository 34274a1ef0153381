"""`dr-pyomo check`."""

from dr_pyomo.cli.arguments import Case, Dates, Decimal, Encoding, ReadingsFile, Sheet
from dr_pyomo.cli.process import command
from dr_pyomo.report.screen import Screen


def check(
    case: Case,
    readings: ReadingsFile = None,
    decimal: Decimal = None,
    dates: Dates = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """List every problem in the files, or else what the meters can and cannot show."""
    with command() as out:
        from dr_pyomo.files.loading import read_case
        from dr_pyomo.report.survey import show_survey
        from dr_pyomo.study.survey import survey

        plant, table = read_case(
            case, readings, decimal=decimal, dates=dates, encoding=encoding, sheet=sheet
        )
        show_survey(Screen(out), plant, table, survey(plant, table))
