"""One tool's least squares on one network, as a process of its own.

`python contenders.py NAME` reads the network as JSON and prints the answer and the times. It
imports only the tool named, so that a peer may live in another virtual environment.
"""

import json
import sys
import time

PATIENCE = 2.0  # seconds of repeats, after the first call
LONG = 10.0  # seconds; a tool as slow as this is not timed again on a built plant


def dr_pyomo(network):
    import dr_pyomo as dr

    def build():
        plant = dr.Flowsheet()
        for node in network["nodes"]:
            plant.add_unit(node)
        for name, (source, target, sigma) in network["streams"].items():
            plant.add_stream(name, source, target, sigma=sigma, min=-float("inf"))
        return plant

    def solve(plant):
        result = dr.reconcile(plant, network["readings"], "wls").to_dict()
        values = [row["value"] for row in result["variables"].values()]
        return values, [row["test"] for row in result["meters"].values()]

    return build, solve


def neqsim(network):
    from neqsim import jneqsim

    package = jneqsim.process.util.reconciliation
    inlets, outlets = ({node: [] for node in network["nodes"]} for _ in range(2))
    for name, (source, target, _) in network["streams"].items():
        inlets.get(target, []).append(name)
        outlets.get(source, []).append(name)

    def build():
        import jpype

        names, engine = jpype.JArray(jpype.JString), package.DataReconciliationEngine()
        make = package.ReconciliationVariable
        variables = [make(name, 0.0, sigma) for name, (*_, sigma) in network["streams"].items()]
        for variable in variables:
            engine.addVariable(variable)
        for node in network["nodes"]:
            engine.addMassBalanceConstraint(node, names(inlets[node]), names(outlets[node]))
        return engine, variables

    def solve(model):
        engine, variables = model
        for variable, reading in zip(variables, network["readings"].values(), strict=True):
            variable.setMeasuredValue(reading)
        engine.reconcile()
        values = [variable.getReconciledValue() for variable in variables]
        return values, [abs(variable.getNormalizedResidual()) for variable in variables]

    return build, solve


def difflow(network):
    import jax.numpy as jnp
    import numpy as np
    from difflow.reconciliation import global_test, measurement_test, reconcile

    def build():
        rows = {node: k for k, node in enumerate(network["nodes"])}
        matrix = np.zeros((len(rows) + 1, len(network["streams"])))
        for column, (source, target, _) in enumerate(network["streams"].values()):
            matrix[[rows.get(source, -1), rows.get(target, -1)], column] = -1, 1
        sigmas = [sigma for *_, sigma in network["streams"].values()]
        return jnp.asarray(matrix[:-1]), jnp.asarray(sigmas)

    def balances(x, matrix):
        return matrix @ x

    def solve(model):
        matrix, sigmas = model
        readings = jnp.asarray(list(network["readings"].values()))
        # The balances are linear, so one Gauss-Newton step is exact.
        result = reconcile(balances, readings, sigmas, params=matrix, max_steps=1)
        global_test(result)
        return result.x.tolist(), [abs(z) for z in measurement_test(result).z.values()]

    return build, solve


def shortest(function):
    """The function's answer, and its best time."""
    times = []
    while len(times) < 2 or sum(times[1:]) < PATIENCE:
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return answer, min(times)


def main():
    tools = {"dr-pyomo": dr_pyomo, "neqsim": neqsim, "difflow": difflow}
    build, solve = tools[sys.argv[1]](json.load(sys.stdin))
    (values, tests), whole = shortest(lambda: solve(build()))
    model = build()
    again = None if whole > LONG else shortest(lambda: solve(model))[1]
    print("\n" + json.dumps({"values": values, "tests": tests, "whole": whole, "again": again}))


if __name__ == "__main__":
    main()
