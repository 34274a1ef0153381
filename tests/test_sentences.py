import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, bias
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, Table, Values
from dr_pyomo.number_format import format_number
from dr_pyomo.report.findings import describe, details, percent
from dr_pyomo.report.sentences import describe_status, verdict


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
    ("probability", "text"), [(1, "over 99%"), (0.994, "99%"), (0.484, "48%"), (0.004, "under 1%")]
)
def test_a_probability_is_never_a_certainty(probability, text):
    assert percent(probability) == text


def test_a_size_is_told_in_the_meters_own_unit():
    finding = Finding(bias("feed.Au"), 4e-6, 8.79e-7, reads_in=(1e-6, "g/t"))
    assert describe(finding) == "feed.Au reads 4 g/t high (sd 0.879 g/t)."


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


def test_a_finding_says_how_likely_it_is_what_else_it_may_be_and_what_to_check():
    others = (
        fault("bias", "FI-8", -40, probability=0.45, likelihood=0.9, equivalent=True),
        fault("leak", "N2", 38, probability=0.05, likelihood=0.1),
    )
    assert describe(fault("bias", "FI-7", 40, probability=0.5, alternatives=others)) == (
        "FI-7 reads 40 t high, with a probability of 50%. Or else FI-8 reads 40 t low (45%); or N2 "
        "loses 38 t (5%). The balances cannot tell the bias in FI-7 and the bias in FI-8 apart. To "
        "settle it, check the calibration of FI-7 and FI-8; inspect N2 for leaks, open drains and "
        "unmetered lines."
    )


def test_a_likely_finding_is_to_be_confirmed_and_a_remote_twin_is_not_worth_a_visit():
    twin = fault("movement", "X Y", 4, probability=0.002, equivalent=True)
    assert details(fault("bias", "A", 4, probability=0.998, alternatives=(twin,))) == [
        "Or else 4 t moved from X to Y unrecorded (under 1%): the balances cannot tell them apart.",
        "To confirm it, check the calibration of A.",
    ]


def test_a_doubtful_finding_says_that_it_may_be_nothing():
    assert details(fault("bias", "A", 4, probability=0.3))[0] == (
        "Noise, a wrong sigma and unlikelier faults share the other 70%."
    )


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (
            fault("bias", "C", -4, resizes=(fault("bias", "B", 5),)),
            "C reads 4 t low and B reads 5 t high",
        ),
        (
            fault("movement", "X Y", 4, replaces=(fault("leak", "X", 0),)),
            "4 t moved from X to Y unrecorded, which also explains the leak at X",
        ),
        (
            fault("bias", "C", 4, beside=(fault("leak", "X", 3), fault("bias", "D", 1))),
            "C reads 4 t high, X loses 3 t and D reads 1 t high",
        ),
    ],
)
def test_an_alternative_of_several_faults_is_told_whole(other, words):
    finding = fault("bias", "A", 4, alternatives=(other._replace(probability=0.2),))
    assert details(finding) == [f"Or else {words} (20%)."]


def test_a_pair_is_named_once_and_to_the_findings_own_digits():
    b, c = fault("bias", "B", 88.33912), fault("bias", "C", 93.37814)
    others = (b._replace(beside=(c,), likelihood=0.5), c._replace(beside=(b,), likelihood=0.5))
    assert details(fault("bias", "A", 92.6007, sd=12.8, alternatives=others)) == [
        "Or else B reads 88.34 t high and C reads 93.38 t high (0.5 times as likely)."
    ]


def test_every_alternative_is_either_named_or_counted():
    others = tuple(fault("bias", f"P{k}", 4, equivalent=True) for k in range(20))
    shown, counted = details(fault("bias", "A", 4, alternatives=others, more=5), most=3)
    assert shown.count(" P") == 3
    assert counted.startswith("22 more alternatives")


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
