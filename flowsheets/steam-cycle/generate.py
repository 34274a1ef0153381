"""Write this case's synthetic readings and true values. Run it from any folder."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dr_pyomo as dr

HERE = Path(__file__).parent
DAYS, FIRST_DAY, LAST_DRIFT = 60, 20, 0.05  # the feedwater meter's drift, as a share of the flow
AS_READ = {"barg": lambda p: p - 1.01325, "mbar": lambda p: 1000 * p, "MW": lambda q: q / 1000}


def design(load: float) -> dict[str, float]:
    """The values that fix all the others. Pressures along the turbine follow the load."""
    flows = {"main": 80 * load, "blowdown": 0.8, "cw_in": 3400, "lift_pump.power": 66 * load}
    flows |= {"feed_pump.power": 1050 * load, "HP.efficiency": 0.84, "IP.efficiency": 0.88}
    flows |= {"LP.efficiency": 0.82}
    pressures = {"pumped": 100, "feed": 98, "blowdown": 95, "main": 90, "hp_in": 87 * load}
    pressures |= {"hp_out": 26 * load, "drain": 25 * load, "ip_out": 5.5 * load}
    pressures |= {"deaerated": 5.2 * load, "exhaust": 0.05, "condensate": 8, "makeup": 7}
    pressures |= {"cw_in": 2.5, "cw_out": 1.8}
    temperatures = {"main": 520, "feed": 172 + 50 * load, "drain": 150 + 30 * load}
    temperatures |= {"makeup": 20, "cw_in": 18}
    return (
        flows
        | {f"{stream}.p": value for stream, value in pressures.items()}
        | {f"{stream}.T": value for stream, value in temperatures.items()}
    )


def truth(plant: dr.Flowsheet, load: float) -> pd.Series:
    with warnings.catch_warnings(action="ignore", category=dr.DataWarning):  # no meter is read
        exact = {name: (value, 0) for name, value in design(load).items()}
        return dr.reconcile(plant, exact, "wls").variables["value"]


def readings(plant: dr.Flowsheet, true: pd.Series, rng: np.random.Generator) -> dict[str, float]:
    found = {}
    for tag, meter in plant.meters.items():
        value = AS_READ.get(meter.unit, float)(true[meter.measures])
        found[tag] = rng.normal(value, meter.sigma.absolute + meter.sigma.percent / 100 * value)
    return found


if __name__ == "__main__":
    plant, rng = dr.load(HERE / "plant.yaml")[0], np.random.default_rng(0)
    true = truth(plant, 1.0)
    true.rename_axis("tag").to_csv(HERE / "true.csv", float_format="%.10g")
    once = pd.Series(readings(plant, true, rng), name="value").rename_axis("tag")
    once.to_csv(HERE / "readings.csv", float_format="%.5g")

    days = pd.date_range("2026-01-01", periods=DAYS, name="time")
    truths = pd.DataFrame([truth(plant, load) for load in rng.uniform(0.85, 1.0, DAYS)], days)
    history = pd.DataFrame([readings(plant, row, rng) for _, row in truths.iterrows()], days)
    drift = np.interp(range(DAYS), [FIRST_DAY, DAYS - 1], [0, LAST_DRIFT])
    history["FT-feed"] += drift * truths["feed"]
    history.to_csv(HERE / "history.csv", float_format="%.5g")
    truths[["feed", "efficiency"]].to_csv(HERE / "true-history.csv", float_format="%.6g")
