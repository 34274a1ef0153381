"""The search over columns: its ranking against brute force, and its best set against the truth."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import found, named, prepared

import dr_pyomo as dr
from benchmarks.sites import faulty_site
from dr_pyomo.diagnosis.evidence import dense_evidence
from dr_pyomo.diagnosis.search import search
from dr_pyomo.faults import MARGIN, Fault, Kind, bias


def regression(seed, rows=7, count=9):
    """Any columns at all, and an imbalance that two of them explain."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(rows, count))
    imbalance = columns[:, :2] @ rng.uniform(2, 4, 2) + rng.normal(size=rows)
    return columns, imbalance, rng.uniform(4, 9, count)


def every_set(columns, imbalance, penalties, joint, most):
    costs = {}
    for size in range(min(len(imbalance), most or 99) + 1):
        for chosen in map(list, combinations(range(len(penalties)), size)):
            fit = columns[:, chosen] @ np.linalg.lstsq(columns[:, chosen], imbalance)[0]
            together = sum(joint[a, b] for a, b in combinations(chosen, 2))
            costs[frozenset(chosen)] = (
                np.sum((imbalance - fit) ** 2) + penalties[chosen].sum() + together
            )
    return costs


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, 1, 2]))
@example(3734, True, None)  # the best set is several sizes larger than the last one that gained
@example(12, False, None)  # as is one within the margin
def test_the_ranking_is_every_set_within_the_margin_in_order(seed, linked, most):
    columns, imbalance, penalties = regression(seed)
    joint = np.zeros((9, 9))
    if linked:
        joint[0, 1] = joint[1, 0] = np.inf
        joint[2, 3] = joint[3, 2] = -3.0
    faults, gram = [bias(str(k)) for k in range(9)], columns.T @ columns
    evidence = dense_evidence(
        faults, gram, columns.T @ imbalance, 1e-6 * gram.diagonal(), penalties, joint, most
    )
    ranking, costs = search(evidence), every_set(columns, imbalance, penalties, joint, most)
    least = min(costs.values())
    wanted = sorted((c - least, sorted(s)) for s, c in costs.items() if c < least + MARGIN)
    ranked = [(each.extra, sorted(ranking.members(each))) for each in ranking.sets]
    assert [chosen for _, chosen in ranked] == [chosen for _, chosen in wanted]
    assert [extra for extra, _ in ranked] == pytest.approx([e for e, _ in wanted], abs=1e-6)
    for each in ranking.sets:
        sizes = ranking.members(each)
        fitted = np.linalg.lstsq(columns[:, list(sizes)], imbalance)[0]
        assert list(sizes.values()) == pytest.approx(fitted, abs=2e-3)


def cost_of(site, faults):
    """χ² plus penalties, by least squares on the plant with those faults left free."""
    method, period = prepared(site.plant, site.readings)
    faults = [Fault(Kind(kind), where) for kind, where in faults]
    penalties = method.fitter.evidence(period, method.prior).signatures.kind_penalties
    return method.fitter.fit(period, faults).chi2 + sum(penalties[f.kind] for f in faults)


@pytest.mark.parametrize("seed", range(1015, 1040))
def test_an_optimal_answer_is_no_worse_than_the_planted_faults(seed):
    site = faulty_site(50, seed, 6)
    result = dr.reconcile(site.plant, site.readings)
    assert result.status == "optimal"
    assert result.objective <= cost_of(site, site.faults) + 1e-3


def test_a_huge_movement_is_not_swapped_for_a_leak_that_only_nearly_matches_it():
    site = faulty_site(50, 1047, 4, stray=2)
    assert dr.reconcile(site.plant, site.readings).objective <= cost_of(site, site.faults) + 1e-3


def blending(order):
    """Two tanks feed a header through unmeasured lines, and a third gains 1,340 t."""
    plant = dr.Flowsheet(unit="t")
    for name in order:
        (plant.add_unit if name == "H" else plant.add_tank)(name)
    plant.add_stream("feed", source="H", sigma="0.3%")
    for tank, sigma in {"A": 4, "B": 4, "C": 6}.items():
        plant.add_meter(f"{tank}.change", sigma=sigma)
    for tank in "AB":
        plant.add_stream(f"{tank}_H", tank, "H")
    return plant, {"feed": 2700, "A.change": -900, "B.change": -3140, "C.change": 1340}


@pytest.mark.parametrize("order", ["HABC", "ABCH", "CBAH", "BHCA"])
def test_of_movements_that_fit_alike_one_that_the_bounds_allow_is_taken(order):
    """A lost only 900 t, so the 1,340 t can have come from B or the header, but not from A."""
    result = dr.reconcile(*blending(order))
    ((movement, size),) = found(result).items()
    possible = {("movement", "B", "C"), ("movement", "H", "C")}
    assert (movement in possible, size) == (True, pytest.approx(1340))
    assert {fault for fault in named(result) if fault[0] == "movement"} == possible
    assert ("bias", "A.change") not in named(result)
