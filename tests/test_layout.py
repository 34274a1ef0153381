"""The geometry of flowsheet drawings."""

from itertools import combinations, pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dr_pyomo.report.page.layout import Link, Size, arrange

NODE, LABEL = Size(40, 17, 17), Size(30, 14, 14)


def laid_out(count, ends):
    names = [f"N{k}" for k in range(count)]
    links = [
        Link(tuple(names[end] if end < count else None for end in (a, b)), LABEL, extra)
        for a, b, extra in ends
        if min(a, b) < count and (a != b or extra)
    ]
    return links, arrange(dict.fromkeys(names, NODE), links)


def rectangle(centre, length, breadth):
    (x, y), a, b = centre, length / 2, breadth / 2
    return x - a, y - b, x + a, y + b


def overlap(a, b):
    return all(a[k] < b[k + 2] - 0.01 and b[k] < a[k + 2] - 0.01 for k in (0, 1))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 7), st.lists(st.tuples(*[st.integers(0, 7)] * 2, st.booleans()), max_size=16))
def test_any_multigraph_is_drawn_without_overlaps(count, ends):
    links, layout = laid_out(count, ends)
    boxes = {name: rectangle(*box) for name, box in layout.boxes.items()}
    labels = [rectangle(route.label, 30, 28) for route in layout.routes]
    solids = [*boxes.values(), *labels]
    assert not any(overlap(a, b) for a, b in combinations(solids, 2))
    width, height = layout.extent
    assert all(min(a, b) >= 0 and c <= width and d <= height for a, b, c, d in solids)
    for link, route, own in zip(links, layout.routes, labels, strict=True):
        for node, (x, y) in zip(link.ends, (route.points[0], route.points[-1]), strict=True):
            if node:
                left, top, right, bottom = boxes[node]
                assert min(abs(x - left), abs(x - right)) < 0.01 and top < y < bottom
        for (x0, y0), (x1, y1) in pairwise(route.points):
            swept = min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)
            assert not any(overlap(swept, solid) for solid in solids if solid is not own)


def test_the_flow_runs_one_way_and_only_the_recycle_runs_back():
    ends = [(0, 1), (1, 2), (1, 2), (0, 9), (2, 0), (9, 1)]  # fed at N1, declared out of order
    _, layout = laid_out(3, [(*pair, False) for pair in ends])
    backward = [route.points[-1][0] < route.points[0][0] for route in layout.routes]
    assert backward == [True, False, False, False, False, False]


@pytest.mark.parametrize("step", [4, 7, 11])
def test_a_tree_in_any_order_has_no_crossing(step):
    ends = [((k - 1) // 2 * step % 15, k * step % 15, False) for k in range(1, 15)]
    _, layout = laid_out(15, sorted(ends, key=lambda end: end[1]))
    spans = [(route.points[0], route.points[-1]) for route in layout.routes]
    for (a0, a1), (b0, b1) in combinations(spans, 2):
        assert a0[0] != b0[0] or (a0[1] < b0[1]) == (a1[1] < b1[1])
