"""Expressions: what is read, what is refused, and that kernels compute what NumPy does."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femepi as fe
from femepi._model.parse import parse
from femepi._model.scope import Scope


def value_of(text, **names):
    return float(Scope({}, names).evaluate(parse(text, "test")))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lambda*gamma + E - I*S/N", 2 * 3 + 5 - 7 * 11 / 13),
        ("-2**2 + 2^3", 4),
        ("1e-3*2 + .5", 0.502),
        ("min(E, I, 6) + max(E, I) + abs(-gamma)", 15),
        ("1 if 2 < E <= 5 and not I > 8 else 2", 1),
        ("(E < 1 or I < 1) + 3 × 2 − 1", 5),
        ("sqrt(E) + log(I) + cos(pi)", math.sqrt(5) + math.log(7) - 1),
        ("β*2", 1),
    ],
)
def test_arithmetic_with_the_users_own_names(text, expected):
    names = {"lambda": 2, "gamma": 3, "E": 5, "I": 7, "S": 11, "N": 13, "β": 0.5}
    assert value_of(text, **names) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os').getcwd()", "a.b", "a[0]", "'a'", "[1]", "a = 1", "(a := 1)", "a; b"),
        *("2 S", "1/0", "log(-1)", "9**9**9**9", "1e999", "1j", "a == b", "exp(1, 2)", "", "a # b"),
        *("(" * 500 + "1" + ")" * 500, "-" * 3000 + "1", "a+" * 3000 + "a"),
        "abs(" * 25 + "a" + ")" * 25,
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_key(text):
    with pytest.raises(fe.InputError, match=r"parameters\.beta"):
        parse(text, "parameters.beta")


@given(st.text("ab1.e+-*/^(), <>ifls\\\0é", max_size=14))
def test_any_text_is_read_or_refused(text):
    try:
        assert parse(text, "key").is_commutative is not False
    except fe.InputError as error:
        assert str(error).startswith("key")


EXPRESSIONS = st.recursive(
    st.sampled_from(["A", "B", "k", "u", "x", "t", "0.7", "2"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}/(2 + sin({}))".format, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["cos", "tanh", "atan"]), inner),
        st.builds(
            "(1 + atan({})**2)**{}".format, inner, st.sampled_from([-2, -0.5, 1.5, 0.3, "k"])
        ),
        st.builds("({} if t < 0.5 else max({}, x - 9.1))".format, inner, inner),
    ),
    max_leaves=6,
)


@given(EXPRESSIONS)
def test_kernels_and_their_adjoints_agree_with_numpy(text):
    domain = fe.Domain.rectangle(1, 1, size=0.4)
    study = fe.Study(
        fe.Model(["A -> B: u*A"], parameters={"k": 0.6}),
        domain,
        initial={"A": "1 + x", "B": "1 + y"},
        end=0.1,
        step=0.1,
        scheme="euler",
        controls={"u": {"max": 1}},
        objective={"running": text, "final": text},
    )
    x, y = domain.points.T

    def expected(u):
        start = {"A": 1 + x, "B": 1 + y, "k": 0.6, "u": u, "x": x, "t": 0.0}
        end = start | {"A": (1 + x) * (1 - u / 10), "B": 1 + y + u / 10 * (1 + x), "t": 0.1}
        values = [Scope({}, names).evaluate(parse(text, "")) for names in (start, end)]
        return np.sum(domain.sites.mass * (values[0] / 10 + values[1]))

    value, gradient = study.reduced_objective().value_and_gradient(0.3)
    assert value == pytest.approx(expected(0.3), abs=1e-7)
    slope = (expected(0.3 + 1e-6) - expected(0.3 - 1e-6)) / 2e-6
    assert gradient.sum() == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("rate", ["S*I/N", "S*I**0.8/N**0.9", "S*sqrt(I)/(S + I)", "S*(I/N)**k"])
def test_nothing_happens_where_nobody_lives(rate):
    model = fe.Model([f"S -> I: {rate}", "S -> : u*S"], parameters={"k": 1.3})
    study = fe.Study(
        model,
        fe.Domain.rectangle(2, 1, size=0.3),
        initial={"S": "max(0, x - 1)", "I": "S/10"},
        end=0.5,
        controls={"u": {"max": 1}},
        objective={"running": "I + u**2"},
    )
    assert not study.baseline().field("I")[-1][study.domain.points[:, 0] < 0.6].any()
    assert study.reduced_objective().taylor_test().orders == pytest.approx(2, abs=0.05)
