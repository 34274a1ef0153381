"""The steam cycle against the same plant with constant heat capacities."""

import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import dr_pyomo as dr
from benchmarks.harness import Table, figure

CASE = Path(__file__).parent.parent / "flowsheets" / "steam-cycle"
_CP = {"water": 4.3, "steam": 2.1, "wet": 4.2}


def run(quick: bool) -> list[Table]:
    days = pd.read_csv(CASE / "history.csv", index_col="time")[: 4 if quick else 20]
    periods = [row.to_dict() for _, row in days.iterrows()]
    pairs = {
        "Declared": (dr.load(CASE)[0], with_heat_capacities()),
        "Typed as equations": (typed(), typed(steam=False)),
    }
    rows = []
    for (name, (plant, simple)), method in product(pairs.items(), ("wls", "likelihood")):
        base = _per_period(simple, _periods_for(simple, len(periods)), method)
        own = _per_period(plant, periods, method)
        rows.append(figure(f"{name}, `{method}`", 1000 * own, "ms"))
        rows.append(
            figure("Over the same with constant heat capacities", own / base, "times", at_most=3)
        )
    method_text = (
        f"The case `steam-cycle`, with 20 streams and 50 meters, over {len(periods)} sound periods "
        "that are reconciled one by one after a first that builds the model. With constant "
        "heat capacities it has the same nodes and streams, but no pressures and no isentropic "
        "efficiencies, which leaves 33 meters. Typed, it pays under `likelihood` for a search "
        "for other roots, which steam balances are spared. Times are of the processor, and the "
        "best of three."
    )
    return [Table("A steam cycle, per period", method_text, rows)]


def _per_period(plant: dr.Flowsheet, periods: list[Any], method: str) -> float:
    dr.reconcile(plant, periods[0], method)
    times = []
    for _ in range(3):
        began = time.process_time()
        assert all(dr.reconcile(plant, readings, method).solved for readings in periods)
        times.append(time.process_time() - began)
    return min(times) / len(periods)


def _document() -> dict[str, Any]:
    return yaml.safe_load((CASE / "plant.yaml").read_text("utf-8"))


def _true() -> pd.Series:
    return pd.read_csv(CASE / "true.csv", index_col="tag")["value"]


def _simplified(document: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Take out the pressures. Gives each stream's cp, and a latent heat that makes its enthalpy the
    true one at the design point."""
    true, cps = _true(), {name: _CP[each["fluid"]] for name, each in document["streams"].items()}
    document["meters"] = {t: m for t, m in document["meters"].items() if not t.startswith("PT")}
    document["equations"] = [f"blowdown.T = {true['blowdown.T']}"]
    return {s: (cp, round(true[f"{s}.h"] - cp * true[f"{s}.T"], 3)) for s, cp in cps.items()}


def typed(steam: bool = True) -> dr.Flowsheet:
    """The same cycle with plain units, and its energy balances written out. Nothing has a start."""
    document = _document()
    plant = dr.Flowsheet(unit="kg/s", temperature_unit="degC", pressure_unit="bar")
    ends = {name: [s.get("from"), s.get("to")] for name, s in document["streams"].items()}
    nodes = {}
    for name, given in document["nodes"].items():
        node = given if isinstance(given, dict) else {"type": given}
        for side in ("hot", "cold") if node["type"] == "exchanger" else ("",):
            nodes[f"{name}_{side}".rstrip("_")] = name, side or node["type"]
            for stream in node.get(side, ()):
                ends[stream] = [f"{name}_{side}" if end == name else end for end in ends[stream]]
    for name in nodes:
        plant.add_unit(name)
    h = {} if steam else {s: f"({cp}*{s}.T + {h})" for s, (cp, h) in _simplified(document).items()}
    for name, stream in document["streams"].items():
        plant.add_stream(name, *ends[name])
        wet = steam and stream["fluid"] == "wet"
        for part in "p" * steam + "T" + "x" * (wet and "dryness" not in stream):
            plant.add_variable(f"{name}.{part}")
        second = stream.get("dryness", f"{name}.x") if wet else f"{name}.T"
        h.setdefault(name, f"h_{stream['fluid']}({name}.p, {second})")
        if wet:
            plant.add_equation(f"{name}.T = T_sat({name}.p)")
    heats = {"unit": "+ {}.duty", "cold": "+ {}.duty", "hot": "- {}.duty"}
    heats |= {"pump": "+ {}.power", "turbine": "- {}.power"}
    for name, (owner, kind) in nodes.items():
        inlets, outlets = ([s for s in ends if ends[s][k] == name] for k in (1, 0))
        heat = heats.get(kind, "").format(owner)
        if heat and heat[2:] not in plant.variables:
            plant.add_variable(heat[2:], unit="kW")
        if kind == "splitter":
            for equation in (
                f"{s}.{q} = {inlets[0]}.{q}" for s in outlets for q in "p" * steam + "T"
            ):
                plant.add_equation(equation)
        else:
            left, right = (" + ".join(f"{s}*{h[s]}" for s in side) for side in (inlets, outlets))
            plant.add_equation(f"{left} {heat} = {right}", name=f"heat at {name}")
    plant.add_variable("power", unit="kW")
    plant.add_equation(f"power = {document['definitions'].pop('power')}")
    return _finished(plant, document)


def with_heat_capacities() -> dr.Flowsheet:
    document = _document()
    plant = dr.Flowsheet(unit="kg/s", temperature_unit="degC")
    for name, given in document["nodes"].items():
        node = dict(given) if isinstance(given, dict) else {"type": given}
        node.pop("efficiency", None)
        getattr(plant, f"add_{node.pop('type')}")(name, **node)
    for name, (cp, latent) in _simplified(document).items():
        stream = document["streams"][name]
        plant.add_stream(name, stream.get("from"), stream.get("to"), cp=cp, latent=latent)
    return _finished(plant, document)


def _finished(plant: dr.Flowsheet, document: dict[str, Any]) -> dr.Flowsheet:
    for equation in document["equations"]:
        plant.add_equation(equation)
    for tag, meter in document["meters"].items():
        plant.add_meter(tag, **meter)
    for name, expression in document["definitions"].items():
        plant.add_definition(name, expression)
    return plant


def _periods_for(plant: dr.Flowsheet, count: int) -> list[dict[str, float]]:
    """Sound readings at the design point."""
    true, rng = _true(), np.random.default_rng(0)
    values = {tag: true[m.measures] / (1000 if m.unit else 1) for tag, m in plant.meters.items()}
    sigmas = [m.sigma.absolute + m.sigma.percent / 100 * values[t] for t, m in plant.meters.items()]
    return [
        dict(zip(values, rng.normal(list(values.values()), sigmas), strict=True))
        for _ in range(count)
    ]
