"""How each period went, in the few words that the terminal, the page and the workbook share."""

from collections import Counter
from collections.abc import Sequence
from enum import StrEnum

from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.status import Status


class PeriodOutcome(StrEnum):
    """The gravest first."""

    UNSOLVED = "not solved"
    FINDINGS = "with findings"
    BROKEN = "with stock unaccounted for"
    FAILING = "failing the global test"
    UNPROVEN = "not proven best"
    UNCHECKED = "unchecked"
    SOUND = "with no fault found"


def outcome(result: Reconciliation) -> PeriodOutcome:
    if not result.solved:
        return PeriodOutcome.UNSOLVED
    if values_of(result).findings:
        return PeriodOutcome.FINDINGS
    if "breaks" in result.details:
        return PeriodOutcome.BROKEN
    if result.global_test is None or result.global_test.dof == 0:
        return PeriodOutcome.UNCHECKED
    if not result.global_test.passed:
        return PeriodOutcome.FAILING
    return PeriodOutcome.SOUND if result.status == Status.OPTIMAL else PeriodOutcome.UNPROVEN


def census(results: Sequence[Reconciliation]) -> str:
    """The commonest first: "95 with no fault found, 5 with findings"."""
    counts = Counter(map(outcome, results)).most_common()
    return ", ".join(f"{count} {words}" for words, count in counts)


def common_notes(results: Sequence[Reconciliation]) -> list[tuple[str, int]]:
    """Each note and how many periods have it, the commonest first."""
    return Counter(note for result in results for note in result.notes).most_common()


def period_noun(results: Sequence[Reconciliation]) -> str:
    return "window" if any("window" in result.details for result in results) else "period"
