"""How often the redescending estimators reach the best optimum that a multi-start search finds."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

import dr_pyomo as dr
from benchmarks.harness import Table
from dr_pyomo.files.cases import example_folder
from dr_pyomo.models.losses import ESTIMATORS

REDESCENDING = [name for name, estimator in ESTIMATORS.items() if not estimator.convex]
STARTS = 200
LEAST_SHARE = 0.98
TOLERANCE = 1e-5

Loss = Callable[[np.ndarray], np.ndarray]


def run(quick: bool) -> list[Table]:
    cases, rows = 5 if quick else 200, []
    for name in REDESCENDING:
        excess = excess_over_search(name, cases)
        share, better = np.mean(excess <= TOLERANCE), np.mean(excess < -TOLERANCE)
        outcome = "met" if share >= LEAST_SHARE else "MISSED"
        rows.append([f"`{name}`", f"{share:.1%}", f"{better:.1%}", outcome])
    method = (
        f"{cases} simulated sets of readings of the recycle case, each with one to three errors of "
        f"3 to 15 σ. The search is a quasi-Newton descent from {STARTS} random balanced flows, and "
        "shares only the loss function with the method, which has its default options."
    )
    header = ("Method", "As low as the search", "Lower", f"At least {LEAST_SHARE:.0%}")
    return [Table("Global optima of the redescending estimators", method, rows, header)]


def excess_over_search(name: str, cases: int, seed: int = 0) -> np.ndarray:
    """Per faulty case, the loss at the method's flows less the least that the search finds."""
    folder = example_folder("recycle")
    plant, table = dr.load(folder, folder / "true.csv")
    truth = table.set_index("tag")["value"][list(plant.streams)].to_numpy()
    sigma = np.array([plant.meters[tag].sigma.absolute for tag in plant.streams])
    ends = plant.streams.values()
    incidence = np.array([[(s.target == n) - (s.source == n) for s in ends] for n in plant.nodes])
    basis, rho = null_space(incidence * sigma), ESTIMATORS[name].rho
    rng, excess = np.random.default_rng(seed), []
    for _ in range(cases):
        errors = rng.normal(size=len(truth))
        faulty = rng.choice(len(truth), rng.integers(1, 4), replace=False)
        errors[faulty] += rng.choice([-1, 1], len(faulty)) * rng.uniform(3, 15, len(faulty))
        readings = truth + sigma * errors
        result = dr.reconcile(plant, dict(zip(plant.streams, readings, strict=True)), name)
        ours = np.inf
        if result.status == "optimal":
            flows = result.variables["value"][list(plant.streams)].to_numpy()
            ours = rho((flows - readings) / sigma).sum()
        excess.append(ours - _search(rho, basis, errors, rng))
    return np.array(excess)


def _search(rho: Loss, basis: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> float:
    """The least Σρ(basis·z − errors). Starts scatter by 1 to 10 σ around the readings."""
    scatter = np.geomspace(1, 10, STARTS)[:, None] * rng.normal(size=(STARTS, len(errors)))

    def loss(z: np.ndarray) -> np.ndarray:
        return rho(z @ basis.T - errors).sum(axis=-1)

    def slope(z: np.ndarray) -> np.ndarray:
        r = z @ basis.T - errors
        return (rho(r + 1e-6) - rho(r - 1e-6)) / 2e-6 @ basis

    return _least_by_bfgs(loss, slope, (errors + scatter) @ basis)


def _least_by_bfgs(loss: Loss, slope: Loss, z: np.ndarray) -> float:
    """Descend from every row of `z` at once, each until no step gains anything."""
    lengths, identity = 4.0 ** np.arange(1, -4, -1), np.eye(z.shape[1])
    inverse = np.tile(identity, (len(z), 1, 1))
    value, gradient, best = loss(z), slope(z), np.inf
    for _ in range(60):
        steps = -lengths[:, None, None] * (inverse @ gradient[..., None])[..., 0]
        tried = loss(z + steps)
        step, reached = steps[tried.argmin(axis=0), np.arange(len(z))], tried.min(axis=0)
        best, on = min(best, reached.min()), reached < value - 1e-8
        if not on.any():
            break
        z, step, value, inverse = (z + step)[on], step[on], reached[on], inverse[on]
        before, gradient = gradient[on], slope(z)
        curvature = ((gradient - before) * step).sum(axis=1)
        share = np.divide(1, curvature, out=np.zeros(len(z)), where=curvature > 1e-12)
        scaled = (share[:, None] * step)[:, :, None]
        left = identity - scaled * (gradient - before)[:, None, :]
        inverse = left @ inverse @ left.transpose(0, 2, 1) + scaled * step[:, None, :]
    return float(best)
