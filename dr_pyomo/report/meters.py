"""What `meters` shows a person."""

import math

from dr_pyomo.errors import listing
from dr_pyomo.number_format import format_amount, format_number
from dr_pyomo.report.findings import headline
from dr_pyomo.report.screen import Screen
from dr_pyomo.study.placement.single import Advice, Target

_MOST_ROWS = 10
_LEAST = 0.001  # of a variance, or of an sd, that is worth a row


def show_advice(screen: Screen, advice: Advice) -> None:
    if advice.periods > 1:
        when = "" if advice.result.time is None else f", at {advice.result.time}"
        screen.line(f"This is for the latest period with the most readings{when}.")
    for finding in advice.findings:
        screen.line(f"Finding: {headline(finding)}", "yellow")
    for note in advice.result.notes:
        screen.line(f"Note: {note}", "yellow")
    for k, target in enumerate(advice.targets):
        if k:
            screen.line()
        _show_shares(screen, target)
        screen.line()
        _show_additions(screen, target)
    if advice.imitated:
        screen.line()
        screen.line("Each new meter is like the plant's own. To try others, give --candidate.")


def leading(shares: dict[str, float], most: int) -> list[tuple[str, float]]:
    """The largest shares, without those that are negligible."""
    ranked = sorted(shares.items(), key=lambda each: -abs(each[1]))[:most]
    return [each for each in ranked if abs(each[1]) >= _LEAST]


def percent(share: float) -> str:
    return f"{100 * share:z.1f}%"


def _show_shares(screen: Screen, target: Target) -> None:
    if math.isnan(target.sd):
        screen.line(f"The readings do not determine {target.name}.", "bold")
        return
    value, sd = format_amount(target.value, target.unit), format_number(target.sd, 3)
    screen.line(f"{target.name} is {value}, with an sd of {sd}.", "bold")
    if shown := leading(target.shares, _MOST_ROWS):
        rows = [[tag, percent(share)] for tag, share in shown]
        if abs(rest := 1 - sum(share for _, share in shown)) >= _LEAST:
            rows.append(["all others", percent(rest)])
        screen.table(["meter", "share of the variance"], rows, words={"meter"})


def _show_additions(screen: Screen, target: Target) -> None:
    ranked = sorted(target.additions, key=lambda each: each[2])[:_MOST_ROWS]
    if not (shown := [each for each in ranked if each[2] < (1 - _LEAST) * target.base]):
        tried = listing([each[0] for each in target.additions], last="or") or "none is known"
        screen.line(f"No single new meter would help it: {tried}.")
        return
    if math.isinf(target.base):
        screen.line("Any one of these new meters would determine it:")
    elif math.isclose(target.base, target.sd, rel_tol=1e-3):
        screen.line("One more meter would help most here:")
    else:
        base = format_number(target.base, 3)
        screen.line(f"By least squares with no fault, its sd is {base}. One more meter would give:")
    header = ["new meter on", "sigma", "sd with it", "less by"][: 4 - math.isinf(target.base)]
    rows = [
        [name, format_number(sigma, 3), format_number(sd, 3), percent(1 - sd / target.base)]
        for name, sigma, sd in shown
    ]
    screen.table(header, [row[: len(header)] for row in rows], words={"new meter on"})
