"""`dr-pyomo check`."""

from dr_pyomo.cli.arguments import Case, ReadingsFile, Rules, with_rules
from dr_pyomo.cli.process import command
from dr_pyomo.report.screen import Screen


@with_rules
def check(case: Case, readings: ReadingsFile = None, *, rules: Rules) -> None:
    """List every problem in the files, or how they were read and what the meters can show."""
    with command() as out:
        from dr_pyomo.files.loading import read_case
        from dr_pyomo.report.survey import show_survey
        from dr_pyomo.study.survey import survey

        plant, table = read_case(case, readings, **rules)
        show_survey(Screen(out), plant, table, survey(plant, table))
