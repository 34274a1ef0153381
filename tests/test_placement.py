"""`place_meters` against brute force over every set of candidates."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import null_space
from support import as_dict, case, incidence, random_network, rescaled, series

import dr_pyomo as dr


class Brute:
    """Every set of candidates at once, from information matrices on the balances' null space."""

    def __init__(self, plant, candidates):
        self.plant, self.names = plant, list(plant.streams)
        self.meters = [(m.measures, m.sigma.absolute) for m in plant.meters.values()]
        self.meters += [(name, sigma) for name, (sigma, _) in candidates.items()]
        bought = np.array(list(product((0, 1), repeat=len(candidates))))
        self.costs = bought @ [cost for _, cost in candidates.values()]
        self.sets = np.hstack([np.ones((len(bought), len(plant.meters))), bought])

    def sds(self, names, without=(), leaks=()):
        """Sets × names. The leaks are further variables, under their nodes' names."""
        nodes, every = list(self.plant.nodes), [*self.names, *leaks]
        lost = -np.eye(len(nodes))[:, [nodes.index(node) for node in leaks]]
        basis = null_space(np.hstack([incidence(self.plant), lost]))
        rows = np.array([basis[every.index(name)] / sigma for name, sigma in self.meters])
        rows[list(without)] = 0
        sizes, axes = np.linalg.eigh(np.einsum("sm,mi,mj->sij", self.sets, rows, rows))
        parts, seen = (basis[[every.index(n) for n in names]] @ axes) ** 2, sizes[:, None] > 1e-9
        variances = (parts * seen / np.where(seen, sizes[:, None], 1)).sum(axis=2)
        return np.where((parts * ~seen).sum(axis=2) > 1e-9, np.inf, np.sqrt(variances))

    def least(self, allowed):
        return self.costs[allowed].min() if allowed.any() else None


def problem(seed, count=12):
    rng = np.random.default_rng(seed)
    plant, readings = random_network(rng, 7, 14, unmeasured=rng.uniform(0.3, 0.9))
    chosen = rng.choice(list(plant.streams), count, replace=False).tolist()
    candidates = {n: (10 ** rng.uniform(-1, 0.7), round(rng.uniform(1, 9), 2)) for n in chosen}
    return (
        rng,
        plant,
        readings,
        candidates,
        rng.choice(list(plant.streams), 3, replace=False).tolist(),
    )


def cost_of(*arguments, **options):
    try:
        return dr.place_meters(*arguments, **options)["cost"].sum()
    except dr.NotSolvedError:
        return None


@pytest.mark.parametrize("seed", range(25))
def test_the_cheapest_set_for_some_sds(seed):
    rng, plant, readings, candidates, names = problem(seed)
    brute = Brute(plant, candidates)
    sds = brute.sds(names)
    limits = np.minimum(sds[-1], 50) * rng.uniform(1.01, 2.5, 3) + 1e-3
    require = dict(zip(names, limits, strict=True))
    assert cost_of(plant, readings, candidates, require) == approx(
        brute.least((sds <= limits).all(axis=1))
    )


@pytest.mark.parametrize("seed", range(100, 115))
def test_the_cheapest_set_that_survives_any_one_failure(seed):
    _, plant, readings, candidates, names = problem(seed, 9)
    brute = Brute(plant, candidates)
    worst = np.max([brute.sds(names[:2], [k]) for k in range(len(brute.meters))], axis=(0, 2))
    limit = 2 * min(brute.sds(names[2:])[-1, 0], 50) + 1e-3
    wanted = brute.least(np.isfinite(worst) & (brute.sds(names[2:])[:, 0] <= limit))
    assert cost_of(plant, readings, candidates, {names[2]: limit}, survive=names[:2]) == approx(
        wanted
    )


@pytest.mark.parametrize("seed", range(200, 215))
def test_the_cheapest_set_that_tells_two_faults_apart(seed):
    rng, plant, readings, candidates, _ = problem(seed, 10)
    brute, tags = Brute(plant, candidates), list(plant.meters)
    pair = [tags[0], str(rng.choice([*tags[1:], *plant.nodes]))]
    without = [tags.index(name) for name in pair if name in tags]
    sds = brute.sds(pair, without, [name for name in pair if name not in tags])
    wanted = brute.least(np.isfinite(sds).all(axis=1))
    assert cost_of(plant, readings, candidates, distinguish=[pair]) == approx(wanted)


@settings(max_examples=8)
@given(st.integers(0, 24), st.sampled_from([1e-6, 1e7]))
def test_units_order_and_names_change_nothing(seed, factor):
    _, plant, readings, candidates, names = problem(seed)
    other = rescaled(plant, factor, list(plant.streams)[::-1], str.lower)
    scaled = {n.lower(): (s * factor, c / factor) for n, (s, c) in reversed(candidates.items())}
    readings_ = {tag.lower(): factor * x for tag, x in readings.items()}
    cost = cost_of(other, readings_, scaled, {n.lower(): 1.5 * factor for n in names})
    assert (cost and cost * factor) == approx(
        cost_of(plant, readings, candidates, dict.fromkeys(names, 1.5))
    )


PAIR = series([2, 2]), {"F0": 100, "F1": 101}


def test_the_answer_and_its_attributes():
    candidates = {"F0": ("1%", 5), "F1": (0.5, 20)}
    chosen = dr.place_meters(*PAIR, candidates, {"F1": 0.9})
    assert chosen.index.name == "variable" and chosen.loc["F0"].tolist() == approx([1.005, 5])
    assert chosen.attrs["sd"] == approx({"F1": (0.5 + 1.005**-2) ** -0.5})
    assert [chosen.attrs[key] for key in ("cost", "bound", "gap")] == approx([5, 5, 0], abs=1e-6)
    assert dr.place_meters(*PAIR, candidates, {"F1": 2**0.5}).empty
    assert dr.place_meters(*PAIR, {}, {"F1": 2}).empty


def test_no_set_will_do():
    with pytest.raises(dr.NotSolvedError) as caught:
        dr.place_meters(*PAIR, {"F0": (2**0.5, 1)}, {"F0": 5, "F1": 0.5})
    assert "the best sd of F1 is 1, and 0.5 is required" in str(caught.value)
    assert "F0" not in str(caught.value)
    with pytest.raises(dr.NotSolvedError, match="F1 is unobservable if F0 fails"):
        dr.place_meters(series([1, None]), {"F0": 1}, {}, survive=["F1"])
    with pytest.raises(dr.NotSolvedError, match="cannot be told apart"):
        dr.place_meters(*PAIR, {}, distinguish=[("F0", "F1")])


def test_a_search_cut_short_says_so():
    _, plant, readings, candidates, names = problem(0)
    require = dict(zip(names, 1.2 * Brute(plant, candidates).sds(names)[-1] + 1e-3, strict=True))
    with pytest.warns(dr.DataWarning, match="cheaper was not ruled out"):
        chosen = dr.place_meters(plant, readings, candidates, require, time_limit=0)
    assert all(chosen.attrs["sd"][name] <= require[name] for name in names)


def test_bad_requests_are_listed_together():
    with pytest.raises(dr.InputError) as caught:
        dr.place_meters(*PAIR, {"F0": 3, "f1": (1, 1)}, {"F1": -1}, distinguish=[("F0", "N9")])
    for words in ("candidate F0 is 3", 'Did you mean "F1"', "required of F1", '"N9", which is not'):
        assert words in str(caught.value)


def test_the_promised_sd_of_an_efficiency_is_what_the_new_meters_give():
    plant, table = case("steam-cycle")
    values = dr.reconcile(plant, table).variables.value
    candidates = {"feed": ("0.2%", 60), "condensate": ("0.25%", 30), "power": ("0.1%", 25)}
    chosen = dr.place_meters(
        plant, table, candidates | {"main.T": (0.5, 4)}, {"efficiency": 0.0013}
    )
    for name, sigma in chosen["sigma"].items():
        plant.add_meter(f"new {name}", measures=name, sigma=sigma)
    new = {f"new {name}": values[name] for name in chosen.index}
    sd = dr.reconcile(plant, as_dict(table) | new).variables.sd["efficiency"]
    assert sd == approx(chosen.attrs["sd"]["efficiency"], rel=1e-4) and sd < 0.0013
