"""Whether the search finds the best set of faults, where its result says `optimal`."""

from typing import NamedTuple

import numpy as np

from benchmarks.harness import Table
from benchmarks.sites import faulty_site
from dr_pyomo.diagnosis.search import search
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.files.frames import as_readings
from dr_pyomo.methods import prepare
from dr_pyomo.parallel import map_in_order
from dr_pyomo.plant.builder import contents_of


class Scenario(NamedTuple):
    streams: int
    biases: int
    movements: int
    wider: int  # the factor on the width of every beam, in the search that it is compared with


# How many plants, and the greatest share of their answers that may be beaten.
SCENARIOS = {
    Scenario(50, 6, 0, 100): (200, 0.01),
    Scenario(50, 4, 2, 10): (100, None),
    Scenario(30, 5, 1, 10): (100, None),
    Scenario(60, 9, 0, 10): (50, None),
}


def run(quick: bool) -> list[Table]:
    rows = []
    for scenario, (count, target) in SCENARIOS.items():
        plants = 2 if quick else count
        costs = np.array(list(map_in_order(compared, scenario, range(plants), total=plants)))
        costs = costs[~np.isnan(costs[:, 0])]
        beaten = costs[:, 1:] < costs[:, :1] - 1e-3
        met = target and ("met" if beaten.any(axis=1).mean() <= target else "MISSED")
        counts = [len(costs), *beaten.sum(axis=0), beaten.any(axis=1).sum()]
        rows.append([*map(str, (*scenario, *counts)), f"{target:.0%}: {met}" if target else ""])
    method = (
        "Synthetic plants with faults of 8 to 20 detection sds. Of the answers marked `optimal`, "
        "those for which a lower objective is found by the same search with every beam so many "
        "times wider, by one that also starts from the planted faults, or by either. Objectives "
        "are compared before the fit that enforces the bounds."
    )
    header = ("Streams", "Biases", "Movements", "Times wider", "Optimal", "Beaten: wider")
    header += ("From the truth", "Either", "Target")
    return [Table("The search for the best set of faults", method, rows, header)]


def compared(scenario: Scenario, seed: int) -> tuple[float, float, float]:
    """The objectives of the usual search, the wider one and the one started at the truth. They
    are NaN if the plant is too large to be searched whole."""
    streams, biases, movements, wider = scenario
    site = faulty_site(streams, seed, biases, stray=movements)
    readings = as_readings(site.readings, known=site.plant.meters)
    method, periods = prepare(contents_of(site.plant), readings, "likelihood", None, {})
    evidence = method.fitter.evidence(next(periods), method.prior)
    if not (usual := search(evidence)).whole:
        return np.nan, np.nan, np.nan
    truth = evidence.columns(Fault(Kind(kind), where) for kind, where in sorted(site.faults))
    return usual.cost, search(evidence, effort=wider).cost, search(evidence, truth).cost
