"""The time for one window, against scipy's differential evolution over LSODA."""

import time

import numpy as np
from scipy.optimize import differential_evolution

import dr_pyomo as dr
from benchmarks.dynamic_plants import lsoda, stirred_rates, stirred_tanks
from benchmarks.harness import Table, figure
from dr_pyomo.methods.dynamic.invariant import Desirability

MEMBERS, ITERATIONS, WINDOW, FIRST = 40, 400, 60, 40


def baseline(iterations: int) -> float:
    """Seconds for 40 members and 400 iterations, scaled from so many."""
    truth = stirred_tanks()
    window = truth.readings(0, {"cA1": 5, "cB2": 5})[FIRST : FIRST + WINDOW].to_numpy()
    loss = Desirability(window[:, 1:5].T.copy(), np.ones(4, bool))

    def objective(start: np.ndarray) -> float:
        states = lsoda(stirred_rates, start, window[:, 0], window[:, 5:])
        value, biased = loss(states.T[None])
        return value[0] + max(biased[0] - 2, 0)

    bounds = [(v.min, v.max) for v in list(truth.plant.variables.values())[:4]]
    began = time.process_time()
    found = differential_evolution(
        objective, bounds, maxiter=iterations, popsize=MEMBERS // 4, tol=0, polish=False, rng=0
    )
    return (time.process_time() - began) * MEMBERS * ITERATIONS / found.nfev


def per_window(method: str, windows: int, **options: object) -> float:
    """Seconds, with the plant's compilation shared among the windows."""
    truth = stirred_tanks()
    table = truth.readings(0, {"cA1": 5, "cB2": 5})[FIRST : FIRST + WINDOW + windows - 1]
    dr.reconcile_history(truth.plant, table[:WINDOW], method, **options)  # imports, and numba
    began = time.process_time()
    dr.reconcile_history(truth.plant, table, method, **options)
    return (time.process_time() - began) / windows


def run(quick: bool) -> list[Table]:
    iterations, scale = (20, 1) if quick else (ITERATIONS, 3)
    slow = baseline(iterations)
    invariant = per_window("invariant", 3 * scale, max_biases=2)
    horizon = per_window("moving-horizon", 20 * scale)
    rows = [
        figure("Baseline", slow, "s"),
        figure("`invariant`, 40 members and 400 iterations", invariant, "s"),
        figure("`moving-horizon`", horizon, "s"),
        figure("`hampel`, by collocation", per_window("hampel", 10 * scale), "s"),
        figure("Baseline / `invariant`", slow / invariant, "times", at_least=30),
        figure("Baseline / `moving-horizon`", slow / horizon, "times", at_least=150),
    ]
    share = "" if iterations == ITERATIONS else f", scaled from {iterations} of its iterations"
    method = (
        "Processor time for a window of 60 samples of the stirred tanks. The baseline is scipy's "
        "`differential_evolution` on the same loss as `invariant`, with 16,000 integrations by "
        f"`odeint`, scipy's quickest way to LSODA{share}."
    )
    return [Table("Dynamic plants: time per window", method, rows)]
