from dataclasses import replace

import pytest

import femepi as fe
from femepi._simulation.records.digits import Digits, r0_text
from femepi._simulation.records.optimisation import Attained
from femepi._views.headlines import attained


@pytest.fixture(scope="module")
def result():
    return fe.Study(fe.Model.builtin("sir"), initial={"S": 33_848_000, "I": 242}, end=900).run()


@pytest.mark.parametrize(
    ("error", "text"), [(3e-2, "30,000,000"), (1e-3, "33,800,000"), (8e-6, "33,848,000")]
)
def test_digits_follow_the_error(error, text):
    assert Digits(error)(33_848_242.3) == text


def test_a_mesh_or_a_given_step_leaves_three_digits(result):
    case = result.baseline
    assert Digits.of([case]).error <= 1e-5
    assert Digits.of([replace(case, time_error=None)]).error == 1e-3
    meshed = replace(case.trace, domain=fe.Domain.rectangle(1, 1, size=1))
    assert Digits.of([replace(case, trace=meshed)]).error == 1e-3


def test_printed_figures_are_those_of_a_far_finer_run(result):
    exact = result.study.replace(tolerance=1e-8).run().baseline
    rows = {line[:14].strip(): line[14:].strip() for line in str(result).splitlines()}
    printed = float(rows["New infections"].replace(",", ""))
    assert printed % 100 == 0 and printed == pytest.approx(exact.infections, abs=1000)
    assert exact.final["I"] < float(rows["I at the end"].removeprefix("< "))
    assert result.summary()["baseline"]["infections"] != printed


def test_rounding_hides_no_threshold():
    assert r0_text(1.0004, on_mesh=True) == "1.0004" and r0_text(3.14159, on_mesh=True) == "3.14"
    limit = Attained(label="stock", value=1_235_999.0, max=1_236_000.0, price=1.0)
    assert attained(limit, Digits()) == "1,236,000"
