import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, bias
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, Table, Values
from dr_pyomo.number_format import format_number
from dr_pyomo.report.sentences import (
    describe,
    describe_status,
    headline,
    reservations,
    verdict,
)


def fault(kind, where, size, **more):
    return Finding(Fault(Kind(kind), tuple(where.split())), size, unit="t", **more)


@pytest.mark.parametrize(
    ("finding", "sentence"),
    [
        (fault("bias", "F4", 811.2000001, sd=1.5512), "F4 reads 811.2 t high (sd 1.55 t)."),
        (fault("bias", "A", 93.06371, sd=13.21), "A reads 93.06 t high (sd 13.2 t)."),
        (fault("leak", "N", 3629.56, sd=10), "N loses 3629.56 t (sd 10 t)."),
        (fault("leak", "N", 0.0123456, sd=0.002), "N loses 0.01235 t (sd 0.002 t)."),
        (fault("bias", "F16", -892.6), "F16 reads 892.6 t low."),
        (fault("movement", "T5 J", 3629.5599), "3629.56 t moved from T5 to J unrecorded."),
        (fault("movement", "A B", -2), "2 t moved from B to A unrecorded."),
        (fault("leak", "N2", 1.8, sd=float("nan")), "N2 loses 1.8 t."),
        (fault("leak", "N2", -1.8), "N2 gains 1.8 t from somewhere too busy to show it."),
        (Finding(bias("TI-1"), 3629560.4), "TI-1 reads 3629560 high."),
    ],
)
def test_findings(finding, sentence):
    assert describe(finding) == sentence


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (fault("bias", "FI-8", 40 + 1e-9), "FI-8 does"),
        (fault("bias", "FI-8", -40), "FI-8 reads 40 t low"),
        (fault("bias", "FI-8", 20), "FI-8 reads 20 t high"),
        (fault("leak", "N2", 40), "N2 loses 40 t"),
    ],
)
def test_an_equivalent_is_cut_short_only_if_nothing_is_lost(other, words):
    finding = fault("bias", "FI-7", 40, alternatives=(other._replace(equivalent=True),))
    expected = f"FI-7 reads 40 t high, or {words}: the balances cannot tell them apart."
    assert describe(finding) == expected


@pytest.mark.parametrize(
    ("value", "how", "text"),
    [
        (3629560.4, {}, "3629560"),
        (-0.0, {}, "0"),
        (0.00012345678, {"digits": 3}, "0.000123"),
        (2.5e-9, {}, "2.5e-09"),
        (1e20, {"like": 1e20, "decimals": 2}, "1e+20"),
        (-1e-9, {"like": 811.2}, "0.000"),
        (0.5, {"digits": 4, "like": 36295, "decimals": 2}, "0.50"),
        (float("nan"), {"like": 1}, "-"),
    ],
)
def test_the_number_format(value, how, text):
    assert format_number(value, **how) == text


def test_close_and_unlisted_alternatives_are_not_called_equivalent():
    close = fault("leak", "N2", 38, likelihood=0.314)
    assert describe(fault("bias", "FI-7", 40, alternatives=(close,), more=3)) == (
        "FI-7 reads 40 t high. Instead of the bias in FI-7, it may be that N2 loses 38 t "
        "(0.31 times as likely). 3 more alternatives to the bias in FI-7 are not listed."
    )


@pytest.mark.parametrize(
    ("other", "ending"),
    [
        (
            fault("movement", "X Y", 4, equivalent=True, likelihood=0.03),
            "A, it may be that 4 t moved from X to Y unrecorded: a rarer kind of fault, but the "
            "balances cannot tell them apart.",
        ),
        (
            fault("bias", "C", -4, equivalent=True, resizes=(fault("bias", "B", 5),)),
            "A and the bias in B, it may be that C reads 4 t low and B reads 5 t high: the "
            "balances cannot tell these whole sets apart.",
        ),
        (
            fault("movement", "X Y", 4, likelihood=2.04, replaces=fault("leak", "X", 0)),
            "A and the leak at X, it may be that 4 t moved from X to Y unrecorded (2 times as "
            "likely).",
        ),
        (
            fault("bias", "C", 4, beside=fault("leak", "X", 3)),
            "A, it may be that C reads 4 t high and X loses 3 t (about as likely).",
        ),
    ],
)
def test_rarer_faults_and_sets_of_faults_stay_out_of_the_headline(other, ending):
    finding = fault("bias", "A", 4, alternatives=(other,))
    assert describe(finding) == f"A reads 4 t high. Instead of the bias in {ending}"


def test_a_pair_is_named_once_and_to_the_findings_own_digits():
    b, c = fault("bias", "B", 88.33912), fault("bias", "C", 93.37814)
    others = (b._replace(beside=c), c._replace(beside=b))
    assert reservations(fault("bias", "A", 92.6007, sd=12.8, alternatives=others)) == [
        "Instead of the bias in A, it may be that B reads 88.34 t high and C reads 93.38 t high "
        "(about as likely)."
    ]


def test_every_alternative_is_either_named_or_counted():
    others = tuple(fault("bias", f"P{k}", 4, equivalent=True) for k in range(20))
    finding = fault("bias", "A", 4, alternatives=others, more=5)
    shown, counted = reservations(finding, most=3)
    assert (headline(finding) + shown).count(" P") == 7
    assert counted.startswith("18 more alternatives")


def test_a_search_by_neighbourhoods_says_so():
    assert "neighbourhood" in describe_status(Reconciliation("feasible", "likelihood", "direct"))


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-6, 1e14))
def test_numbers_keep_six_digits_without_an_exponent(value):
    assert float(format_number(value)) == float(f"{value:.5e}")
    assert set(format_number(value)) <= set("0123456789.")


@pytest.mark.parametrize(
    ("test", "words"),
    [
        (GlobalTest(1.0, 2, 5.99, True), "No fault found"),
        (GlobalTest(9.0, 2, 5.99, False), "fail the global test, although wls names no fault"),
        (GlobalTest(0.0, 0, 0.0, True), "Nothing could be checked"),
        (None, "not tested"),
    ],
)
def test_no_findings_is_not_always_good_news(test, words):
    empty = Table([], {})
    result = Reconciliation(
        "optimal", "wls", global_test=test, values=Values(empty, empty, empty, ())
    )
    assert words in verdict(result)[0]


@pytest.mark.parametrize(("gap", "words"), [(0.125, "gap is 12.5%"), (None, "gap is unknown")])
def test_feasible_is_not_passed_off_as_best(gap, words):
    sentence = describe_status(Reconciliation("feasible", "sv", "highs", gap=gap))
    assert "not proven to be the best" in sentence
    assert words in sentence
