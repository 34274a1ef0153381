import operator

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dr_pyomo as dr
from dr_pyomo.plant.expressions import evaluate, names_in, parse_expression, parse_relations
from dr_pyomo.plant.functions import FLOATS, FUNCTIONS

VALUES = {"a": 2.0, "b": 3.0, "c": 5.0}


def value_of(tree):
    return evaluate(tree, VALUES.__getitem__, FLOATS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b*c", 17),
        ("a - b - c", -6),
        ("a - (b - c)", 4),
        ("c/a/a", 1.25),
        ("-a**2", -4),
        ("a^b^2", 512),
        ("1 + a^2", 5),
        ("a**-1", 0.5),
        ("010 + 1e1 + .5", 20.5),
        ("a × b − c", 1),
        ("sqrt(abs(-8*a)) + log(exp(b)) + log10(100)", 9),
        (" + ".join(["a"] * 500), 1000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_arithmetic(text, expected):
    assert value_of(parse_expression(text)) == pytest.approx(expected)


def combined(left, symbol, right):
    apply = {"+": operator.add, "-": operator.sub, "*": operator.mul}[symbol]
    return f"({left[0]} {symbol} {right[0]})", apply(left[1], right[1])


@given(
    st.recursive(
        st.sampled_from([*VALUES.items(), ("-a", -2.0), ("7", 7.0)]),
        lambda part: st.builds(combined, part, st.sampled_from("+-*"), part),
        max_leaves=12,
    )
)
def test_text_has_the_value_that_it_was_built_with(built):
    assert value_of(parse_expression(built[0])) == built[1]


def test_a_chain_is_one_relation_per_sign():
    relations = parse_relations("0 < a ≤ b = c >= 1")
    found = [(value_of(tree), sign) for tree, sign in relations]
    assert found == [(-2, "<="), (-1, "<="), (-2, "="), (4, ">=")]


def test_keywords_dots_and_backticks_are_plain_names():
    tree = parse_expression("yield + feed.Cu*`FI-101 A` - None/µ + _0")
    assert names_in(tree) == ["yield", "feed.Cu", "FI-101 A", "None", "µ", "_0"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + b", "has no ="),
        ("2a = b", r"put \* between"),
        ("(a = b", "brackets"),
        ("a = 0,5", "character ','"),
        ("a = 2*(0,5 + b)", "character ','"),
        ("a = exp((b, c))", "character ','"),
        ("a = exp(b), c", "character ','"),
        ("a = exp(0,5)", r"exp with 2 arguments, but it takes 1\. .* exp\(x\), .* with a point"),
        ("a = exp()", r"exp with 0 arguments, but it takes 1\. Write it like exp\(x\)\.$"),
        ("der(a, b) = c", "der with 2 arguments, but it takes 1"),
        ("a = exp(b,)", "not well formed"),
        ("a = b)", "brackets"),
        ("a = sum(b, c)", '"sum", which is not a function'),
        ("ln(a) = b", 'Did you mean "log"'),
        ("sqr(a) = b", 'Did you mean "sqrt"'),
        ("sqrt(*a) = b", "not well formed"),
        ("(a < b) = c", "comparison"),
        ("a = 1e999", "too large"),
        ("a = " + "-" * 100 + "b", "nested"),
        ("a = " + "-" * 50_000 + "b", "nested"),
        ("a = " + "(" * 5000 + "b" + ")" * 5000, "brackets|nested"),
        ("a = " + "b+" * 60_000 + "b", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_equations_say_why(text, message):
    with pytest.raises(ValueError, match=message):
        parse_relations(text)


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "__import__('pathlib').Path({path!r}).touch()",
        "(lambda: open({path!r}, 'w'))()",
        "exec(`open({path!r}, 'w')`)",
    ],
)
def test_code_is_refused_and_not_run(code, tmp_path):
    with pytest.raises(dr.InputError):
        dr.Flowsheet().add_equation("a = " + code.format(path=str(tmp_path / "ran")))
    assert not list(tmp_path.iterdir())


def well_formed(tree):
    if not isinstance(tree, tuple):
        return isinstance(tree, float | str)
    allowed = ("+", "*", "/", "**", *FUNCTIONS)
    return tree[0] in allowed and all(map(well_formed, tree[1:]))


WORDS = [*"ab01.()+-*/^=<>`,' ", "**", "exp", "exp(", "a.b", "1e9", "if", "lambda", "()", "_0"]


@settings(max_examples=400)
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=8).map("".join))
def test_any_text_gives_a_whitelisted_tree_or_a_sentence(text):
    try:
        relations = parse_relations(f"a = {text}")
    except ValueError as error:
        assert type(error) is ValueError and str(error).endswith((".", "?"))
    else:
        assert all(well_formed(tree) for tree, _ in relations)
