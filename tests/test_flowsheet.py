import math
import pickle

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import read_plant

import dr_pyomo as dr

ODD = ["NO", "on", "1e3", "010", "null", "~", "<<", "a: b", "#1", "a, b", "*x", "&x", "!x", "5"]
ODD += ["outside", "(outside)", "'", '"', "Kühler", "a\nb", "a\u2028b", "a\x85b", "-", "?", "---"]
ODD += ["😀", "{a}", "a\tb", "x" * 1100, "a\0b", "\ufeffa", "a?", "a:"]
NAMES = st.sampled_from(ODD) | st.text(min_size=1, max_size=6).map(str.strip).filter(bool)
SIZES = st.floats(0, 1e300)
SIGMAS = st.none() | SIZES | st.builds("{!r}% + {!r}".format, SIZES, SIZES) | st.just("0.5%")


@st.composite
def plants(draw):
    names = draw(st.lists(NAMES, min_size=9, max_size=9, unique=True))
    nodes, streams, (tag, variable, constant) = names[:3], names[3:6], names[6:]
    plant = dr.Flowsheet(draw(NAMES), unit=draw(NAMES), options={"C": 0.2, "leaks": nodes})
    plant.add_unit(nodes[0])
    plant.add_tank(nodes[1])
    plant.add_tank(nodes[2], min=-1.5, max=draw(SIZES))
    for name in streams:
        source, target, *_ = draw(st.permutations([*nodes, None]))
        low = draw(st.sampled_from([0, -math.inf, -2.5]))
        start = draw(st.none() | SIZES)
        plant.add_stream(name, source, target, sigma=draw(SIGMAS), min=low, start=start)
    plant.add_meter(tag, measures=streams[0], sigma=draw(SIGMAS))
    plant.add_meter(f"{nodes[1]}.change", sigma=0)
    plant.add_variable(variable, max=draw(SIZES))
    plant.add_constant(constant, draw(SIZES))
    plant.add_variable("free.variable")
    plant.add_definition("twice.that", "2*free.variable")
    plant.add_equation("0 <= twice.that <= 5", name=draw(st.none() | NAMES))
    plant.add_correlation(tag, streams[1], draw(st.floats(-0.9, 0.9)))
    return plant


@settings(max_examples=80)
@given(plants())
def test_files_graphs_and_copies_lose_nothing(tmp_path_factory, plant):
    path = tmp_path_factory.getbasetemp() / "round-trip.yaml"
    plant.save(path)
    loaded = read_plant(path)
    assert loaded == plant
    assert list(loaded.streams) == list(plant.streams)
    assert dr.Flowsheet.from_networkx(plant.graph) == plant
    assert pickle.loads(pickle.dumps(plant)) == plant.copy() == plant


@pytest.fixture
def farm():
    plant = dr.Flowsheet("Tank farm", unit="t")
    plant.add_unit("still")
    plant.add_tank("T1")
    plant.add_stream("crude", target="still", sigma="0.5%")
    plant.add_stream("diesel", source="still", target="T1", sigma=4.0)
    plant.add_stream("spare", source="still", target="T1", max=9)
    return plant


def test_the_graph_has_parallel_streams_and_follows_the_plant(farm):
    assert list(farm.graph.edges(keys=True, data=True)) == [
        ("still", "T1", "diesel", {"sigma": 4.0}),
        ("still", "T1", "spare", {"max": 9.0}),
        ("outside", "still", "crude", {"sigma": "0.5%"}),
    ]
    assert nx.is_frozen(farm.graph)
    farm.add_stream("gas", source="still")
    assert farm.graph.has_edge("still", "outside", "gas")


def test_a_plant_from_a_plain_digraph():
    graph = nx.DiGraph()
    graph.add_node(2, type="tank", pos=(0, 1))
    graph.add_edge("outside", 1, name="feed", sigma=2)
    graph.add_edge(1, 2, colour="red")
    expected = dr.Flowsheet()
    expected.add_unit("1")
    expected.add_tank("2")
    expected.add_stream("feed", target="1", sigma=2)
    expected.add_stream("1_2", "1", "2")
    assert dr.Flowsheet.from_networkx(graph) == expected
    assert graph.nodes[1] == {}


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.Graph([(1, 2)]), "directed"),
        (nx.DiGraph([(1, "1")]), "Two nodes"),
        (nx.DiGraph([(1, 2, {"name": "F"}), (2, 3, {"name": "F"})]), "Two edges"),
        (nx.DiGraph([(1, 2, {"sigma": -1})]), "negative"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises(dr.InputError, match=message):
        dr.Flowsheet.from_networkx(graph)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.add_stream("F", "stil", sigma=1), 'Did you mean "still"'),
        (lambda p: p.add_stream("crude", "still"), "already names a stream"),
        (lambda p: p.add_stream("F"), "joins no node"),
        (lambda p: p.add_stream("F", "T1", "T1"), "ends where it starts"),
        (lambda p: p.add_stream("F", "T1", sigma=-1), "negative"),
        (lambda p: p.add_stream("F", "T1", sigma=math.nan), "Write it like"),
        (lambda p: p.add_stream("F", "T1", min=2, max=1), "no value fits"),
        (lambda p: p.add_tank("still"), "already names a node"),
        (lambda p: p.add_unit(" "), "as text"),
        (lambda p: p.add_meter("diesel", sigma=1), "already names a meter"),
        (lambda p: p.add_variable("crude"), "already names a stream"),
        (lambda p: p.add_constant("k", math.inf), "finite"),
        (lambda p: p.add_definition("d", "a +"), "not well formed"),
        (lambda p: p.add_equation("crude"), "has no ="),
        (lambda p: p.add_correlation("crude", "diesel", 1), "positive definite"),
    ],
)
def test_a_refused_call_changes_nothing(farm, call, message):
    before = farm.copy()
    with pytest.raises(dr.InputError, match=message):
        call(farm)
    assert farm == before


def test_a_copy_is_independent(farm):
    other = farm.copy()
    other.add_unit("flare")
    assert other != farm and "flare" not in farm.nodes
