"""Declared equipment, against balances worked by hand or typed as equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import as_dict, case, expected, found, read_plant

import dr_pyomo as dr
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.plant.builder import contents_of
from dr_pyomo.problem.compiler import compile_plant

WORKS = """\
format: 1
components: [A, B, I]
components_complete: true
molar_masses: {A: 10, B: 20, I: 28}
reference_temperature: 25
nodes:
  M: mixer
  E: {type: exchanger, hot: [h1, h2], cold: [m, p], loss: 3}
  R: {type: reactor, reactions: {r: {equation: 2 A -> B, heat: -50}}, loss: unknown}
  S: splitter
  T1: tank
streams:
  f: {to: M, cp: 2, components: [A, I]}
  m: {from: M, to: E, cp: 2}
  p: {from: E, to: R, cp: [2, 0.001]}
  q: {from: R, to: S, cp: 2}
  back: {from: S, to: M, cp: 2}
  out: {from: S, to: T1, cp: 2}
  h1: {to: E, cp: 4, latent: 100, components: []}
  h2: {from: E, cp: 4, components: []}
meters:
  R.loss: {sigma: 10%, nominal: 40}
variables:
  m.T: {start: 30}
"""


@pytest.fixture
def load(tmp_path):
    def plant_of(text):
        (tmp_path / "plant.yaml").write_text(text, encoding="utf-8")
        return read_plant(tmp_path / "plant.yaml")

    return plant_of


def solve(plant, readings, method="wls", share=0.01):
    """Gives each reading that has no meter one, with a sigma in proportion."""
    plant = plant.copy()
    for tag, value in readings.items():
        if tag not in plant.meters:
            plant.add_meter(tag, sigma=share * abs(value) or share)
    result = dr.reconcile(plant, readings, method)
    assert result.status == "optimal", result.message
    return result


def assert_values(result, wanted, rel=1e-6):
    assert dict(result.variables["value"][list(wanted)]) == pytest.approx(wanted, rel=rel, abs=1e-7)


def one_node(inlets, outlets, add="add_unit", node=None, streams=None, **settings):
    plant = dr.Flowsheet(**settings)
    getattr(plant, add)("N", **node or {})
    for name in inlets + outlets:
        ends = (None, "N") if name in inlets else ("N", None)
        plant.add_stream(name, *ends, **(streams or {}).get(name, {}))
    return plant


def test_the_exchanger_train_as_equipment_equals_its_equations():
    heats = {"A": (0.0991, 1.1081e-4), "B": (0.1333, 7.539e-5), "C": (0.1385, 9.043e-5)}
    heats["D"] = (0.1229, 7.94e-5)
    plant = dr.Flowsheet()
    plant.add_exchanger("E1", hot=["B2", "B3"], cold=["A1", "A2"])
    plant.add_exchanger("E2", hot=["B1", "B2"], cold=["A3", "A4"])
    plant.add_exchanger("E3", hot=["C1", "C2"], cold=["A4", "A5"])
    plant.add_exchanger("E4", hot=["D1", "D2"], cold=["A6", "A7"])
    plant.add_splitter("S")
    plant.add_mixer("M")
    pipes = (
        "A1::E1 A2:E1:S A3:S:E2 A4:E2:E3 A5:E3:M A6:S:E4 A7:E4:M A8:M: "
        "B1::E2 B2:E2:E1 B3:E1: C1::E3 C2:E3: D1::E4 D2:E4:"
    )
    names = {}
    for name, source, target in (pipe.split(":") for pipe in pipes.split()):
        b, c = heats[name[0]]
        plant.add_stream(name, source or None, target or None, cp=[b, 2 * c])
        names |= {f"F{name}": name, f"T{name}": f"{name}.T"}
    typed, readings = case("exchanger-train")
    for tag in readings["tag"]:
        plant.add_meter(tag, measures=names[tag])
    ours, theirs = (dr.reconcile(each, readings, "wls") for each in (plant, typed))
    table = ours.variables.loc[[names[name] for name in theirs.variables.index]]
    for column in ("value", "sd"):
        np.testing.assert_allclose(table[column], theirs.variables[column], rtol=1e-6)
    assert list(table["class"]) == list(theirs.variables["class"])
    assert ours.global_test.dof == theirs.global_test.dof
    assert ours.objective == pytest.approx(theirs.objective)
    outside = expected("exchanger-train")["computed"]["wls"]
    assert_values(ours, {names[name]: value for name, value in outside.items()}, rel=1e-5)
    assert list(ours.nodes.index[:2]) == ["E1.hot", "E1.cold"]


def test_two_products_follow_from_three_assays():
    plant = one_node(["f"], ["c", "t"], components=["Cu"])
    result = solve(plant, {"f": 100, "f.Cu": 0.02, "c.Cu": 0.25, "t.Cu": 0.002})
    assert_values(result, {"c": 100 * (0.02 - 0.002) / (0.25 - 0.002)})


def test_a_mixer_condenses_steam_into_water():
    water = {"cp": 4.2}
    streams = {"steam": {"cp": [1.8, 0.001], "latent": 2450}, "cold": water, "hot": water}
    plant = one_node(["steam", "cold"], ["hot"], "add_mixer", {"loss": 500}, streams)
    result = solve(plant, {"steam": 2, "cold": 40, "steam.T": 150, "cold.T": 20})
    heat = 2 * (2450 + 1.8 * 150 + 0.0005 * 150**2) + 40 * 4.2 * 20 - 500
    assert_values(result, {"hot.T": heat / 42 / 4.2})


def test_a_unit_balances_energy_only_with_a_duty():
    streams, readings = {s: {"cp": 2} for s in "ab"}, {"a": 10, "a.T": 20, "b.T": 50}
    assert solve(one_node(["a"], ["b"], streams=streams), readings).global_test.dof == 0
    heater = one_node(["a"], ["b"], node={"duty": "unknown"}, streams=streams)
    assert_values(solve(heater, readings), {"N.duty": 600})


def test_a_nominal_duty_stands_in_for_a_reading():
    plant = one_node(["a"], ["b"], node={"duty": "unknown"}, streams={s: {"cp": 2} for s in "ab"})
    plant.add_meter("N.duty", sigma="10%", nominal=600)
    result = solve(plant, {"a": 10, "a.T": 20})
    assert_values(result, {"b.T": 50})
    assert result.variables["sd"]["b.T"] == pytest.approx(np.linalg.norm([3, 0.3, 0.2]))
    assert_values(solve(plant, {"a": 10, "a.T": 20, "N.duty": 200}), {"b.T": 30})


@pytest.mark.parametrize("complete", [False, True])
def test_a_reactor_burns_carbon(complete):
    plant = one_node(
        ["coke", "air"],
        ["gas"],
        "add_reactor",
        {"reactions": {"burn": {"equation": "C + O2 -> CO2", "heat": -393_500}}},
        {"coke": {"cp": 1, "components": ["C"]}, "air": {"cp": 1, "components": ["O2", "N2"]}}
        | {"gas": {"cp": 1.2, "components": ["O2", "CO2", "N2"]}},
        components=["C", "O2", "CO2", "N2"],
        components_complete=complete,
        molar_masses={"C": 12, "O2": 32, "CO2": 44},
        reference_temperature=25,
    )
    readings = {"coke": 24, "air": 976, "air.O2": 0.23, "coke.T": 25, "air.T": 25}
    result = solve(plant, readings if complete else readings | {"coke.C": 1, "air.N2": 0.77})
    gas = {"gas.CO2": 0.088, "gas.O2": (976 * 0.23 - 64) / 1000, "gas.N2": 0.976 * 0.77}
    assert_values(result, gas | {"N.burn": 2, "gas.T": 25 + 2 * 393_500 / 1200}, rel=1e-4)
    assert result.global_test.dof == 0


@pytest.mark.parametrize("complete", [False, True])
def test_a_tank_keeps_a_stock_of_each_component(complete):
    plant = one_node(["a"], ["b"], "add_tank", components=["S", "W"], components_complete=complete)
    readings = {"a": 50, "b": 30, "N.opening": 100, "a.S": 0.4, "b.S": 0.2, "N.opening.S": 0.1}
    result = solve(plant, readings)
    assert_values(result, {"N.change.S": 14, "N.closing.S": 24 / 120})
    assert result.variables["class"]["N.change.W"] == ("observable" if complete else "unobservable")


def test_an_idle_tank_keeps_its_composition():
    plant = one_node(["a"], [], "add_tank", components=["S"], streams={"a": {"sigma": 0}})
    result = solve(plant, {"a": 0, "N.opening": 100, "N.opening.S": 0.1})
    assert_values(result, {"N.closing.S": 0.1})


def test_no_row_repeats_the_others(load):
    problem = compile_plant(contents_of(load(WORKS)), ["T1.closing.A"])
    x = np.random.default_rng(0).uniform(1, 2, len(problem.names))
    assert np.linalg.matrix_rank(problem.jacobian(x).dense()) == len(problem.rhs)
    assert problem.nodes == ["M", "E.hot", "E.cold", "R", "S", "T1"]
    assert set(problem.row_kinds) == {"mass", "component", "energy"}


def test_a_closed_loop_adds_no_check():
    plant = dr.Flowsheet(components=["glycol"])
    plant.add_splitter("S")
    plant.add_mixer("M")
    for name, source, target in [("a", "S", "M"), ("b", "S", "M"), ("c", "M", "S")]:
        plant.add_stream(name, source, target)
    for name in "ac":
        plant.add_meter(f"{name}.glycol", sigma=0.01)
    result = solve(plant, {"a": 3, "b": 5, "a.glycol": 0.30, "c.glycol": 0.32})
    assert_values(result, {"c": 8, "b.glycol": 0.31})
    assert result.global_test.dof == 1


def test_everything_survives_a_file_and_a_graph(load, tmp_path):
    plant = load(WORKS)
    plant.save(tmp_path / "again.yaml")
    assert read_plant(tmp_path / "again.yaml") == plant == dr.Flowsheet.from_networkx(plant.graph)
    assert plant.streams["h1"].components == ()


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("[A, B, I]", "[A, B, I, T]", 2, "temperature"),
        ("B: 20", "B: -20", 4, "positive"),
        ("B: 20", "B: 30", 9, "turns a mass of 20 into 30"),
        ("B: 20, ", "", 9, "molar mass of B"),
        ("2 A -> B", "2 A = B", 9, "one arrow"),
        ("2 A -> B", "2 A -> Q", 9, '"Q", not a component'),
        (", heat: -50", "", 9, "has no heat"),
        ("[h1, h2]", "[h1]", 8, "h2 on neither side"),
        ("[h1, h2]", "[h1, h2, m]", 8, "m on both sides"),
        ("[h1, h2]", "[h1, h2, f]", 8, "neither enters nor leaves"),
        ("loss: 3", "duty: 3", 8, 'has no "duty"'),
        ("loss: 3", "loss: measured", 8, '"unknown" and a meter'),
        ("M, cp: 2, comp", "M, comp", 7, "no cp for f"),
        ("[A, I]}", "[A, Z]}", 13, '"Z", which is not a component'),
        ("[A, I]}", "[]}", 7, "has no components"),
        ("to: E, cp: 2}", "to: E, cp: 2, components: [A, I]}", 7, "no way out for B"),
        ("T1, cp: 2}", "T1, cp: 3}", 10, "cp or latent differs"),
        ("T1, cp: 2}", "T1, cp: 2, components: [B]}", 10, "keeps the composition"),
        ("f: {to: M", "f: {to: S", 10, "Put a mixer before it"),
        ("[2, 0.001]", '"2,5"', 15, "not a number"),
        ("R.loss: {", "M.loss: {", 22, '"loss: unknown"'),
        ("R.loss: {", "f.B: {", 22, "Add B to the components of stream f"),
        ("sigma: 10%, ", "", 22, "no sigma"),
        ("m.T: {start: 30}", "m.A: {min: -2, max: -1}", 24, "no value fits"),
    ],
)
def test_a_flaw_is_placed_and_explained(load, old, new, line, words):
    assert WORKS.count(old) == 1
    with pytest.raises(dr.InputError) as caught:
        load(WORKS.replace(old, new))
    assert any(f":{line}: " in each and words in each for each in caught.value.problems)


def chain():
    """Two feeds mix, and then divide twice. Everything is metered."""
    plant = dr.Flowsheet(components=["Cu"])
    plant.add_mixer("M")
    plant.add_splitter("S")
    plant.add_mixer("U")
    ends = {"a": (None, "M"), "b": (None, "M"), "m": ("M", "S"), "s": ("S", None), "t": ("S", "U")}
    for name, pair in (ends | {"u": ("U", None), "v": ("U", None)}).items():
        plant.add_stream(name, *pair, cp=[2, 0.01])
    return plant


def lukewarm(*parts):
    """The temperature of a mixture of (flow, temperature), for the heat capacity of `chain`."""
    h = sum(flow * (2 * t + 0.005 * t**2) for flow, t in parts) / sum(flow for flow, _ in parts)
    return (np.sqrt(4 + 0.02 * h) - 2) / 0.01


def chain_state(lost=(0, 0, 0)):
    mixed = lukewarm((60, 20), (40, 90))
    m = 100 - lost[0]
    t = m - 30 - lost[1]
    left = t - lost[2]
    flows = {"a": 60, "b": 40, "m": m, "s": 30, "t": t, "u": left / 4, "v": 3 * left / 4}
    fractions = dict(zip(flows, [0.1, 0.35, 0.2, 0.2, 0.2, 0.5, 0.1], strict=True))
    heats = dict(zip(flows, [20, 90, *[mixed] * 5], strict=True))
    state = flows | {f"{name}.Cu": value for name, value in fractions.items()}
    return state | {f"{name}.T": value for name, value in heats.items()}


@pytest.mark.parametrize("node", "MSU")
def test_a_leak_carries_the_composition_and_heat_of_its_node(node):
    state = chain_state([12 * (name == node) for name in "MSU"])
    plant = chain()
    plant.add_meter("s", sigma=0.1, trusted=True)  # or its bias would explain a leak at S
    result = solve(plant, state, "likelihood", share=0.002)
    assert found(result) == pytest.approx({("leak", node): 12})
    assert_values(result, state)


def test_a_movement_carries_its_source_into_a_splitter():
    plant = dr.Flowsheet(components=["Cu"])
    plant.add_unit("U")
    plant.add_splitter("S")
    for name, *ends in [("a", None, "U"), ("b", "U"), ("c", None, "S"), ("d", "S")]:
        plant.add_stream(name, *ends, cp=2)
    problem = compile_plant(contents_of(plant))
    state = {"a": 50, "b": 40, "c": 30, "d": 40, "a.Cu": 0.5, "b.Cu": 0.5, "c.Cu": 0.1, "d.Cu": 0.2}
    state |= {"a.T": 100, "b.T": 100, "c.T": 20, "d.T": 40}
    x = np.array([*map(state.get, problem.names), 10], float)
    moved = problem.with_faults([Fault(Kind.MOVEMENT, ("U", "S"))])
    np.testing.assert_allclose(moved.residual(x), 0, atol=1e-12)
    assert not problem.mass_only


@pytest.mark.parametrize("method", ["wls", "likelihood", "welsch"])
@pytest.mark.parametrize("sigma", [0, 0.5])
def test_an_idle_branch_has_no_temperature_or_composition(method, sigma):
    plant = dr.Flowsheet(components=["Cu"])
    plant.add_mixer("side")
    plant.add_mixer("M")
    ends = {"x": (None, "side"), "y": (None, "side"), "z": ("side", "M"), "a": (None, "M")}
    for name, pair in (ends | {"b": ("M", None)}).items():
        plant.add_stream(name, *pair, cp=4, sigma=sigma if name == "z" else None)
    readings = {
        "z": -0.2 * sigma,
        "a": 101,
        "b": 99,
        "a.T": 50,
        "b.T": 50,
        "a.Cu": 0.2,
        "b.Cu": 0.2,
    }
    result = solve(plant, readings, method)
    assert_values(result, {"z": 0, "b": 100, "b.T": 50}, rel=1e-3)
    assert set(result.variables["class"][["z.T", "z.Cu", "x.T", "y.Cu"]]) == {"unobservable"}


@settings(max_examples=5)
@given(st.integers(-6, 6), st.permutations(range(11)))
def test_units_and_order_change_nothing(power, order):
    plant, readings = case("flotation", "healthy.csv")
    other, streams = dr.Flowsheet(components=plant.components[::-1]), list(plant.streams.items())
    for node in plant.nodes:
        other.add_unit(node)
    for name, stream in (streams[k] for k in order):
        other.add_stream(name, stream.source, stream.target)
    for tag, meter in plant.meters.items():
        other.add_meter(tag, sigma=meter.sigma.written())
    readings = as_dict(readings)
    base = dr.reconcile(plant, readings, "wls").variables["value"]
    result = dr.reconcile(other, readings | {"feed": readings["feed"] * 10.0**power}, "wls")
    flows = result.variables["value"][list(plant.streams)] / 10.0**power
    np.testing.assert_allclose(flows, base[list(plant.streams)], rtol=1e-5)
