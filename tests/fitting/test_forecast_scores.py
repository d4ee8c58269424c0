"""Scores and the hubs' table, on forecasts that are written out by hand."""

import datetime as dt
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from femepi._fitting.forecasts.hub import forecast_rows
from femepi._fitting.forecasts.scores import (
    Scores,
    interval_scores,
    mean_scores,
    scores_by_source,
    scores_of,
    trend,
    week_of,
)
from femepi._fitting.outlook import LEVELS, Forecast

DAYS = SimpleNamespace(start=None, time_unit=None)


def forecast(past, median, observed, spread=0.0, every=1.0, hour=0, **fields):
    """Its quantiles are those of a uniform law, `spread` to either side."""
    times = every * np.arange(len(past) + len(median)) + hour / 24
    return Forecast(
        **{"label": "ill", "source": "ill", "regions": (), "summed": False} | fields,
        times=times[len(past) :],
        quantiles=np.array(median) + spread * (2 * LEVELS[:, None] - 1),
        observed=np.array(observed, float),
        past_times=times[: len(past)],
        past=np.array(past, float),
    )


def test_scores_are_pooled_over_regions_and_days():
    doubling = forecast([5, 10], [22, 36], [20, 40], spread=3, every=7)
    level = forecast([8, 8], [9, 9], [10, np.nan], spread=3, every=7)
    total = forecast([13, 18], [31, 45], [30, np.nan], every=7, summed=True)
    (scores,) = scores_by_source([doubling, level, total], DAYS).values()
    assert scores.wape == pytest.approx((2 + 4 + 1) / 70)
    assert scores.persistence_wape == pytest.approx((10 + 30 + 2) / 70)
    assert scores.trend_wape == pytest.approx(2 / 70)
    assert scores.coverage == pytest.approx(2 / 3)


def test_a_point_forecast_scores_its_absolute_error():
    assert scores_of([forecast([1], [5, 5], [2, 12])], 7).wis == pytest.approx(5)


@given(st.lists(st.floats(-1e3, 1e3), min_size=24, max_size=24))
def test_wis_is_the_published_sum_over_intervals(numbers):
    y, q = numbers[0], np.sort(numbers[1:])
    total = abs(y - q[11]) / 2
    for k, alpha in enumerate([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]):
        low, high = q[k], q[22 - k]
        total += alpha / 2 * (high - low + 2 / alpha * (max(low - y, 0) + max(y - high, 0)))
    assert interval_scores(q[:, None], np.array([y]))[0] == pytest.approx(total / 11.5, abs=1e-9)


def test_wis_is_least_for_the_true_law():
    observed = norm.ppf((np.arange(999) + 0.5) / 999)
    laws = [(0, 1), (0.2, 1), (0, 0.8), (0, 1.25)]
    means = [interval_scores(norm.ppf(LEVELS, *law)[:, None], observed).mean() for law in laws]
    assert np.argmin(means) == 0


@pytest.mark.parametrize(
    ("past", "expected"),
    [
        ([1, 50, 9, 9, 9, 9, 9, 9, 100], 100 * 2 ** (np.array([1, 2]) / 7)),
        ([4, 8], [16, 32]),  # less than a week
        ([0, 1, 1, 1, 1, 1, 1, 3], [3, 3]),
        ([3, 1, 1, 1, 1, 1, 1, 0], [0, 0]),
        ([6], [6, 6]),
    ],
)
def test_the_trend(past, expected):
    assert trend(forecast(past, [0, 0], [0, 0]), 7) == pytest.approx(expected)


def test_a_week_in_other_units_is_one_row():
    week = week_of(SimpleNamespace(start=None, time_unit="weeks"))
    assert trend(forecast([1, 1, 1, 1, 1, 1, 2, 6], [0], [0]), week) == pytest.approx([18])


def test_nothing_to_score_and_nothing_to_divide_by():
    assert scores_by_source([forecast([1], [1], [np.nan])], DAYS) == {}
    empty = scores_of([forecast([1], [2], [0])], 7)
    assert (empty.wape, empty.trend_wape, empty.coverage) == (None, None, 0)
    mean = mean_scores([{"ill": empty}, {"ill": Scores(0.1, 0.2, 0.3, 1, 4)}, {}])["ill"]
    assert (mean.wape, mean.coverage, mean.wis) == pytest.approx((0.1, 0.5, 3))


def test_the_baselines_on_italys_hospitals(shared):
    rows = pd.read_csv(shared / "data/italy/dpc-covid19-ita-regioni-2020H1.csv")
    rows["place"] = rows.denominazione_regione.str.replace(r"P\.A\..*", "Trentino", regex=True)
    beds = rows.pivot_table("totale_ospedalizzati", "data", "place", "sum")
    days = ((pd.to_datetime(beds.index) - pd.Timestamp("2020-02-24")) / pd.Timedelta("1D")).values
    errors = []
    for n in np.array([34, 55, 69, 83]) + 1:
        times = {"past_times": days[:n], "times": days[n : n + 14]}
        each = [
            replace(forecast(v[:n], np.zeros(14), v[n : n + 14]), **times) for v in beds.values.T
        ]
        scores = scores_of(each, 7)
        errors.append([scores.persistence_wape, scores.trend_wape])
    assert errors[1] == pytest.approx([0.22, 0.085], abs=0.001)
    assert np.mean(errors, axis=0) == pytest.approx([0.20, 0.17], abs=0.005)


def tasks(one, start):
    details = SimpleNamespace(origin=one.past_times[-1], forecasts=(one,))
    rows = forecast_rows(SimpleNamespace(details=details, study=SimpleNamespace(start=start)))
    assert [row[6] for row in rows[:4]] == [0.01, 0.025, 0.05, 0.1]
    return [row[:6] for row in rows[::23]]


def test_dates_round_down_whatever_the_hour():
    one = forecast([1, 2], [3, 4], [3, 4], hour=18, regions=("A", "B"))
    one = replace(one, times=one.times - 1 / 24)
    assert tasks(one, dt.date(2020, 2, 27)) == [
        ["2020-02-28", "ill", 1, "A + B", "2020-02-29", "quantile"],
        ["2020-02-28", "ill", 2, "A + B", "2020-03-01", "quantile"],
    ]


def test_a_named_week_ends_on_its_last_day():
    weeks = forecast([1, 2], [3], [3], every=7, periodic=True)
    sunday = dt.date(2021, 1, 3)
    assert tasks(weeks, sunday) == [["2021-01-09", "ill", 7, "all", "2021-01-16", "quantile"]]


def test_without_dates_the_times_are_the_models():
    assert tasks(forecast([1, 2], [3], [3], every=0.5), None)[0][:5] == [0.5, "ill", 0.5, "all", 1]
