"""Monte Carlo comparison of methods on the same draws."""

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from dr_pyomo.errors import InputError, collected, warn
from dr_pyomo.faults import Kind, biased_tags
from dr_pyomo.fitting.options import at_least
from dr_pyomo.methods import DEFAULT, prepare
from dr_pyomo.parallel import map_in_order
from dr_pyomo.plant.contents import Contents
from dr_pyomo.study.draws import Drawer
from dr_pyomo.study.entrants import Entrant, read_entrants
from dr_pyomo.study.faults import Plan, read_plan
from dr_pyomo.study.metrics import Score, score, summary
from dr_pyomo.study.truth import Truth, known_truth, without_streams

if TYPE_CHECKING:
    import pandas as pd


def compare(
    plant: Contents,
    truth: Any,
    readings: Any,
    methods: Any,
    options: Mapping[str, Any],
    faults: Mapping[Kind, Any],
    outliers: float | str | None,
    trials: int,
    seed: int,
    workers: int | Executor | None,
) -> "pd.DataFrame":
    """`run_study` with the methods' options apart from its own, as both may have a `seed`."""
    import pandas as pd

    problems: list[str] = []
    counts = {}
    for name, value, least in (("trials", trials, 1), ("seed", seed, 0)):
        try:
            counts[name] = at_least(least)(value)
        except ValueError as error:
            problems.append(f"{name} {error}")
    with collected(problems):
        entrants = read_entrants(_or_usual(methods, plant), options)
    with collected(problems):
        known = known_truth(plant, truth, readings)
        nodes = known.compiled()[0].nodes
        plan = read_plan(faults, outliers, _fallible(known), nodes, plant.streams)
        known = without_streams(known, plan.lost)
        _refuse_lost_meters(plan, known)
    if problems:
        raise InputError(dict.fromkeys(problems))
    study, count = _Study(known, plan, entrants, counts["seed"]), counts["trials"]
    rows = map_in_order(
        _Study.trial, study, range(count), total=count, workers=workers, label="Trials"
    )
    table = []
    for label, outcomes in zip(entrants, zip(*rows, strict=True), strict=True):
        table.append(summary([marks for marks, _ in outcomes]))
        if reasons := [reason for marks, reason in outcomes if marks.failed]:
            warn(f"{label} failed in {len(reasons)} of {count} trials. The first: {reasons[0]}")
    return pd.DataFrame(table, index=pd.Index(list(entrants), name="method"))


class _Study:
    """Everything that trials share. A worker is sent the arguments, and prepares its own."""

    def __init__(self, truth: Truth, plan: Plan, entrants: dict[str, Entrant], seed: int) -> None:
        self._arguments = (truth, plan, entrants, seed)
        self._drawer, self._methods = Drawer(truth, plan, seed), []
        problems: list[str] = []
        for entrant in entrants.values():
            with collected(problems):
                self._methods.append(prepare(truth.plant, truth.readings, *entrant)[0])
        with collected(problems):
            self._drawer(0)
        if problems:
            raise InputError(dict.fromkeys(problems))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _Study, self._arguments

    def trial(self, number: int) -> list[tuple[Score, str | None]]:
        """Per method, its score and why it failed, if it did."""
        drawer, outcomes = self._drawer, []
        draw = drawer(number)
        for method in self._methods:
            start = time.perf_counter()
            result = method(draw.period)
            seconds = time.perf_counter() - start
            marks = score(result, draw, drawer.problem.shown, drawer.signatures, seconds)
            outcomes.append((marks, result.message))
        return outcomes


def _or_usual(methods: Any, plant: Contents) -> Any:
    """By default, least squares beside the method that `reconcile` would use."""
    usual = dict.fromkeys(["wls", plant.method or DEFAULT])
    return list(usual) if methods is None else methods


def _fallible(truth: Truth) -> dict[str, None]:
    period = truth.compiled()[1]
    return dict.fromkeys(period.tags[k] for k in period.adjustable)


def _refuse_lost_meters(plan: Plan, truth: Truth) -> None:
    biased = biased_tags(fault for fault, _ in plan.faults if fault.where)
    if gone := [tag for tag in biased if tag not in truth.readings.tags]:
        raise InputError(f'The bias "{tag}" is on a lost stream. Choose another.' for tag in gone)
