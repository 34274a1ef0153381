"""Writes the roaster's synthetic readings.csv and true-history.csv: python generate.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

SEED, SAMPLES = 2021, 100
T1, RHO0, CP0, CP1, CP2, CP3 = 25, 1.293, 1.5, 0.55, 1.3, 0.65
SIGMAS = {"M1": 0.25, "M2": 0.25, "V0": 675, "T0": 1, "T2": 10, "T3": 10}
NOMINAL = {"rho1": 1.3617, "Q": 1.1e7}
SPOILT = 0.1  # the share of samples in which one meter is 5 to 10 sigmas off


def truth(rng: np.random.Generator, samples: int) -> pd.DataFrame:
    """Steady states that close both balances. The gas density and the heat loss scatter about
    their nominal values by their sigmas; the blast and the gas temperature follow."""
    k = np.arange(samples)
    true = pd.DataFrame(index=pd.date_range("2021-01-04", periods=samples, freq="h", name="time"))
    true["M1"], true["M2"] = rng.normal(13, 0.3, samples), rng.normal(12, 0.3, samples)
    true["T0"], true["T3"] = 30 + 3 * np.sin(2 * np.pi * k / 24), rng.normal(900, 5, samples)
    true["alpha"] = 0.75 + 0.02 * np.sin(2 * np.pi * k / 70)
    true["rho1"] = rng.normal(NOMINAL["rho1"], 0.002, samples)
    true["Q"] = rng.normal(NOMINAL["Q"], 1.1e6, samples)
    feed = 1000 * (true.M1 + true.M2)
    to_gas = 16 / 97 * true.alpha * feed
    true["V0"] = to_gas / (true.rho1 - RHO0)
    heat = feed * T1 * CP1 + true.V0 * true.T0 * CP2 + 443508 / 97 * true.alpha * feed
    true["T2"] = (heat - (feed - to_gas) * true.T3 * CP3 - true.Q) / (true.V0 * CP0)
    return true[[*SIGMAS, *NOMINAL, "alpha"]]


def simulate(seed: int = SEED, samples: int = SAMPLES) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(readings, true values). The latter's last column names the meter with a gross error."""
    rng = np.random.default_rng(seed)
    true, tags = truth(rng, samples), list(SIGMAS)
    errors, spoilt = rng.normal(size=(samples, len(tags))), [""] * samples
    for sample in rng.permutation(samples)[: round(SPOILT * samples)]:
        meter = rng.integers(len(tags))
        errors[sample, meter] += rng.choice([-1, 1]) * rng.uniform(5, 10)
        spoilt[sample] = tags[meter]
    readings = (true[tags] + errors * list(SIGMAS.values())).assign(**NOMINAL)
    return readings, true.assign(gross_error=spoilt)


def write(folder: Path) -> None:
    readings, true = simulate()
    readings.to_csv(folder / "readings.csv", float_format="%.5g", lineterminator="\n")
    true.to_csv(folder / "true-history.csv", float_format="%.9g", lineterminator="\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
