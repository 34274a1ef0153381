"""Writes the boiler's synthetic readings.csv and true-history.csv: python generate.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

SEED, PERIODS = 2017, 31 * 6
GAS, LOW_PRESSURE = 503.3, 0.272
# From the stack towards the turbine: where the water comes from, its share of the feed, the cold
# and hot heat capacities, and the water's usual rise in temperature.
EXCHANGERS = {
    "preheater": (None, 1.0, 1.09, 1.017, None),
    "lp_eco": ("preheater", LOW_PRESSURE, 1.45, 1.022, 15),
    "hp_eco1": ("preheater", 1 - LOW_PRESSURE, 1.5, 1.022, 15),
    "lp_eva": ("lp_eco", LOW_PRESSURE, 5.15, 1.034, 10),
    "hp_eco2": ("hp_eco1", 1 - LOW_PRESSURE, 1.89, 1.047, 15),
    "hp_eva": ("hp_eco2", 1 - LOW_PRESSURE, 4.89, 1.076, 130),
    "hp_sh1": ("hp_eva", 1 - LOW_PRESSURE, 3.7, 1.089, 40),
    "hp_sh2": ("hp_sh1", 1 - LOW_PRESSURE, 2.98, 1.089, 25),
}
FLOW_METERS = ["preheater_in", "lp_eco_in", "hp_eco1_in", "lp_eva_in"]
THERMOMETERS = [
    *(f"{stream}.T" for stream in (*FLOW_METERS, "preheater_out", "hp_eva_in", "hp_sh2_out")),
    *(f"{name}_gas_in.T" for name in reversed(EXCHANGERS)),
    "preheater_gas_out.T",
]


def truth(rng: np.random.Generator, periods: int) -> pd.DataFrame:
    """Steady states that close every balance. The load follows the day, and the preheater's
    means and scatter are close to those in the paper's Table 3."""
    load = np.sqrt(2) * np.sin(2 * np.pi * np.arange(periods) / 6 + rng.normal(0, 0.3, periods))
    feed, true = 190.55 + 16.28 * load, {}
    cold, heated = rng.normal(44.4, 1.1, periods), rng.normal(135.7, 0.7, periods)
    gas = 123.89 - 2.4 * load + rng.normal(0, 2.0, periods)
    for name, (source, share, cp_cold, cp_hot, rise) in EXCHANGERS.items():
        if source:
            cold = true[f"{source}_out.T"]
            heated = cold + rise * rng.normal(1, 0.01, periods)
        duty = share * feed * cp_cold * (heated - cold)
        hotter = gas + duty / (GAS * cp_hot)
        true |= {f"{name}_in": share * feed, f"{name}_gas_in": GAS, f"{name}.duty": duty}
        true |= {f"{name}_in.T": cold, f"{name}_out.T": heated}
        true |= {f"{name}_gas_in.T": hotter, f"{name}_gas_out.T": gas}
        gas = hotter
    return pd.DataFrame(true, pd.date_range("2017-01-01", periods=periods, freq="4h", name="time"))


def simulate(seed: int = SEED, periods: int = PERIODS) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(readings, true values). Every meter is sound."""
    rng = np.random.default_rng(seed)
    true = truth(rng, periods)
    flows = true[FLOW_METERS] * rng.normal(1, 0.015, (periods, len(FLOW_METERS)))
    temperatures = true[THERMOMETERS] + rng.normal(0, 0.3, (periods, len(THERMOMETERS)))
    return pd.concat([true["hp_sh2_gas_in"], flows, temperatures], axis=1), true


def write(folder: Path) -> None:
    readings, true = simulate()
    readings.to_csv(folder / "readings.csv", float_format="%.2f", lineterminator="\n")
    true.to_csv(folder / "true-history.csv", float_format="%.7g", lineterminator="\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
