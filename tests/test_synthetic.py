from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dr_pyomo import InputError
from dr_pyomo.study.synthetic import healthy_readings, synthetic_plant


def inner_graph(plant):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(plant.nodes)
    graph.add_edges_from(
        (s.source, s.target) for s in plant.streams.values() if s.source and s.target
    )
    return graph


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(2, 300), st.integers(0, 10**6))
def test_a_plant_has_the_size_asked_for_is_connected_and_balances(streams, seed):
    plant, truth = synthetic_plant(streams, seed=seed)
    assert len(plant.streams) == streams
    assert nx.is_weakly_connected(inner_graph(plant))
    net = Counter({node: -truth.get(f"{node}.change", 0.0) for node in plant.nodes})
    for name, stream in plant.streams.items():
        assert truth[name] > 0
        assert 0.005 <= plant.meters[name].sigma.absolute / truth[name] <= 0.025
        net[stream.target] += truth[name]
        net[stream.source] -= truth[name]
    assert max(abs(net[node]) for node in plant.nodes) < 1e-9


def test_a_large_plant_looks_like_a_site():
    plant, truth = synthetic_plant(4000, seed=1)
    graph = inner_graph(plant)
    flows = np.array([truth[name] for name in plant.streams])
    reach = np.array([abs(int(a[1:]) - int(b[1:])) for a, b in graph.edges()])
    assert 0.45 < len(plant.nodes) / 4000 < 0.55
    assert 1e4 < flows.max() / flows.min() < 1e6
    assert np.histogram(flows, [1, 10, 100, 1000, 10000])[0].min() > 400
    assert 0.95 < np.mean(reach < 40) < 1
    assert not nx.is_directed_acyclic_graph(graph)
    assert nx.DiGraph(graph).number_of_edges() < graph.number_of_edges()
    assert any(tag.endswith(".change") for tag in plant.meters)


def test_the_seed_fixes_the_plant_whatever_is_measured():
    whole = synthetic_plant(200, seed=3)
    partial = synthetic_plant(200, seed=3, unmeasured=0.2)
    assert whole == synthetic_plant(200, seed=3)
    assert whole.truth == partial.truth != synthetic_plant(200, seed=4).truth
    assert len(whole.plant.meters) - len(partial.plant.meters) == 40


def test_healthy_readings_have_standard_normal_errors():
    synthetic = synthetic_plant(3000, seed=0, unmeasured=0.1)
    readings = healthy_readings(synthetic, np.random.default_rng(0))
    meters = synthetic.plant.meters
    errors = [(readings[tag] - synthetic.truth[tag]) / meters[tag].sigma.absolute for tag in meters]
    assert readings.keys() == meters.keys()
    assert (np.mean(errors), np.std(errors)) == pytest.approx((0, 1), abs=0.06)


def test_impossible_requests_are_refused_together():
    with pytest.raises(InputError) as caught:
        synthetic_plant(1, seed=0, unmeasured=20)
    assert len(caught.value.problems) == 2
