"""Values from series, tables, rasters and attributes, against SciPy and exact answers."""

import datetime as dt
import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import femepi
from femepi import Domain, FemepiWarning, InputError, Model, Study
from femepi._model.courses import Course
from femepi._model.groups import Groups
from femepi._simulation.inputs.sources import Sources
from femepi._simulation.problem import Problem

pytestmark = pytest.mark.filterwarnings(
    "error::femepi.FemepiWarning", "ignore:no group infects another"
)

FLOWS = ["S -> I: beta*S*I/N", "I -> R: 0.1*I"]
START = dt.date(2021, 1, 4)
WEST, EAST = [0.3, 0.1, 0.4, 0.2], [0.2, 0.5, 0.15, 0.3]
DATES = [str(START + dt.timedelta(10 * k)) for k in range(4)]


def box(left, right, height=1):
    return {"box": [left, 0, right, height]}


HALVES = Domain.rectangle(2, 1, size=0.5, regions={"West": box(0, 1), "East": box(1, 2)})


def study(beta, domain=None, folder=".", **options):
    options = {"end": 40, "start": START, "initial": {"S": 990, "I": 10}, **options}
    return Study(Model(FLOWS, parameters={"beta": beta}), domain, folder=folder, **options)


def by_scipy(beta, changes, end=40):
    """The recovered at the end, integrated from change to change."""
    state = [990, 10, 0]
    for a, b in pairwise([0, *(t for t in changes if 0 < t < end), end]):

        def rates(t, y, a=a, b=b):
            new = beta(np.clip(t, a + 1e-11, b - 1e-11)) * y[0] * y[1] / 1000
            return [-new, new - 0.1 * y[1], 0.1 * y[1]]

        state = solve_ivp(rates, (a, b), state, rtol=1e-10, atol=1e-10).y[:, -1]
    return state[2]


def held(times, values):
    return lambda t: values[max(0, np.searchsorted(times, t, "right") - 1)]


def value_of(built, time=0.0, name="beta"):
    """By region, or the one value of a well-mixed study."""
    problem = Problem(built)
    found = problem.scope.evaluate(problem.scope.definitions[name], {"t": time})
    if built.domain is None:
        return float(found)
    sites = problem.space.sites
    found = np.broadcast_to(found, sites.zone.shape)
    return {
        region: np.average(found, weights=sites.weight * zones[sites.zone])
        for region, zones in sites.membership.items()
    }


def written(folder, text, name="v.csv", **keys):
    (folder / name).write_text(text)
    return {"table": name, **keys}


def long_text():
    rows = [
        f"{date},{region},{values[k]},7"
        for k, date in enumerate(DATES)
        for region, values in (("West", WEST), ("east", EAST))
    ]
    return "\n".join(["date,region,beta,other", *rows])


DAILY = np.random.default_rng(1).uniform(0.05, 0.4, 400)
SERIES = {
    "steps": ([0, 10.3, 25], [0.4, 0.1, 0.3], 40),
    "first holds before": ([12, 20], [0.4, 0.1], 40),
    "beyond both ends": ([-9, -2, 17, 90], [9, 0.3, 0.2, 9], 40),
    "a brief pulse": ([0, 13.37, 13.38], [0.1, 80, 0.1], 40),
    "a change at the end": ([0, 40], [0.3, 9], 40),
    "a year of days": (np.arange(400.0), DAILY, 365),
}


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("between", ["steps", "lines"])
def test_series_agree_with_scipy(name, between):
    times, values, end = SERIES[name]
    if between == "lines":
        values = np.minimum(values, 0.8)
    beta = held(times, values) if between == "steps" else lambda t: np.interp(t, times, values)
    result = study({"times": times, "values": values, "between": between}, end=end).run()
    assert result.case.final["R"] == pytest.approx(by_scipy(beta, times, end), rel=2e-5)
    assert all(np.isclose(result.case.times, t).any() for t in times if 0 < t < end)


def test_a_switch_on_a_series_is_found():
    rain = {"times": [0, 10, 40], "values": [0, 30, 0], "between": "lines"}
    model = Model(FLOWS, parameters={"beta": "0.1 + 0.3*(rain > 20)", "rain": rain})
    case = Study(model, initial={"S": 990, "I": 10}, end=40).run().case
    times = [0, 20 / 3, 20]
    assert np.isclose(case.times, 20 / 3).any()
    assert case.final["R"] == pytest.approx(by_scipy(held(times, [0.1, 0.4, 0.1]), times), rel=2e-5)


def layouts(folder):
    frame = pd.DataFrame({"West": WEST, "East": EAST}, index=pd.to_datetime(DATES))
    yield written(folder, long_text(), "long.csv", column="beta")
    yield written(folder, frame.rename_axis("date").to_csv(), "regions.csv")
    yield written(folder, frame.set_axis(DATES).T.rename_axis("place").to_csv(), "dates.csv")
    yield written(folder, frame.set_axis([0, 10, 20, 30]).T.rename_axis("name").to_csv(), "t.csv")
    yield {"times": DATES, "regions": ["West", "East"], "values": frame.to_numpy().tolist()}
    yield {region: {"times": DATES, "values": list(frame[region])} for region in frame}
    yield frame
    yield frame.stack()


def test_every_layout_gives_each_region_its_own_epidemic(tmp_path):
    times = [0, 10, 20, 30]
    wanted = [by_scipy(held(times, values), times) for values in (WEST, EAST)]
    for beta in layouts(tmp_path):
        found = study(beta, HALVES, tmp_path)
        for k, time in enumerate(times):
            assert value_of(found, time) == pytest.approx({"West": WEST[k], "East": EAST[k]})
    # Nodes on the border belong to both halves.
    recovered = found.run().field("R", time=40)
    for side, expected in zip((0, 2), wanted, strict=True):
        assert recovered[HALVES.points[:, 0] == side] == pytest.approx(expected, rel=1e-3)


AGES = {"age": ["0-19", "20+"]}
BY_AGE = np.stack([np.transpose([WEST, EAST]), 0.7 - np.transpose([WEST, EAST])], axis=-1)


def by_age(folder):
    """Tables, each with the numbers by time, region and group that it stands for."""
    index = pd.MultiIndex.from_product(
        [DATES, ["West", "East"], AGES["age"]], names=["date", "region", "age"]
    )
    long = pd.Series(BY_AGE.ravel(), index, name="beta")
    west = long.xs("West", level="region")
    yield written(folder, long[::-1].to_csv(), "long.csv", column="beta"), BY_AGE
    yield written(folder, long.unstack().to_csv(), "groups.csv"), BY_AGE
    yield written(folder, long.unstack("date").to_csv(), "dates.csv"), BY_AGE
    yield written(folder, long.unstack("region").to_csv(), "regions.csv"), BY_AGE
    yield written(folder, west.to_csv(), "national.csv"), BY_AGE[:, :1]
    yield written(folder, long[DATES[0]].to_csv(), "still.csv"), BY_AGE[:1]
    yield written(folder, west[DATES[0]].to_csv(), "ages.csv"), BY_AGE[:1, :1]
    yield {"age": [long.xs(label, level="age") for label in AGES["age"]]}, BY_AGE
    yield {"age": {label: long.xs(label, level="age") for label in AGES["age"]}}, BY_AGE


def test_tables_by_group(tmp_path):
    times, keys = [0, 10, 20, 30], {"groups": AGES, "step": 0.5}
    keys["initial"] = {"S": {"age": [990, 990]}, "I": {"age": [10, 10]}}
    for beta, values in by_age(tmp_path):
        values = np.broadcast_to(values, BY_AGE.shape)
        result = study(beta, HALVES, tmp_path, **keys).run()
        result.save(tmp_path / "out")
        again = femepi.Result.load(tmp_path / "out").study.run()
        assert again.case.final == pytest.approx(result.case.final, rel=1e-12)
        for group, label in enumerate(AGES["age"]):
            west, east = (by_scipy(held(times, own), times) for own in values[..., group].T)
            found = result.summary()["baseline"]["groups"][label]["final"]["R"]
            # The nodes on the border mix the two halves.
            assert found == pytest.approx(west + east, rel=0.02), beta


def test_the_program_does_not_grow_with_the_data():
    strips = {f"r{k}": box(k, k + 1) for k in range(20)}
    domain = Domain.rectangle(20, 1, size=1, regions=strips)
    year = pd.DataFrame(np.outer(DAILY, np.ones(20)), columns=list(strips)).rename_axis("day")
    programs = [
        Problem(study(beta, domain)).controlled.program
        for beta in (year, {"times": [0, 5], "values": [1, 2]})
    ]
    assert programs[0] == programs[1]


def planned(**options):
    beta = {"times": [0, 7.5, 30], "regions": ["West", "East"], "between": "lines"}
    beta["values"] = [[0.2, 0.4], [0.5, 0.1], [0.3, 0.6]]
    price = {"times": [0, 11, 15], "values": [100, 900, 300]}
    model = Model(
        [*FLOWS, "S -> R: u*S"], parameters={"beta": beta, "price": price}, diffusion={"I": 0.01}
    )
    keys = {"initial": {"S": 990, "I": "10*x"}, "controls": {"u": {"max": 0.1, "varies": "region"}}}
    keys["objective"] = {"running": "I + 1000*price*u**2", "final": "beta*I"}
    return Study(model, HALVES, step=0.5, **keys, **options)


def test_gradients_are_exact():
    assert planned(end=20).reduced_objective().taylor_test().orders == pytest.approx(2, abs=0.05)


def test_the_slope_in_the_end_is_exact():
    at, low, high = (planned(end=end).reduced_objective() for end in (19.8, 19.799, 19.801))
    plan = np.full(len(at.lower), 0.02)
    slope = (high.value_and_gradient(plan)[0] - low.value_and_gradient(plan)[0]) / 0.002
    assert at.end_derivative(plan) == pytest.approx(slope, rel=1e-6)


def test_a_fixed_control_follows_a_series_and_rests_in_the_baseline():
    model = Model(["S -> R: u*S"])
    controls = {"u": {"fixed": {"times": [0, 3, 7], "values": [0, 0.2, 0.05]}, "stop": 9}}
    result = Study(model, initial={"S": 1}, end=12, controls=controls).run()
    assert result.controlled.final["S"] == pytest.approx(np.exp(-0.9), rel=1e-5)
    assert result.baseline.final["S"] == 1


def test_a_fit_finds_the_factor_of_a_series():
    times, values = [0, 9.5, 22], [1, 0.3, 0.8]
    days = [8, 16, 24, 32, 40]
    data = pd.DataFrame(
        {"day": days, "R": [by_scipy(held(times, 0.4 * np.array(values)), times, d) for d in days]}
    )
    parameters = {"beta": "b*moving", "b": 0.2, "moving": {"times": times, "values": values}}
    fitting = {"data": data, "observe": {"R": {"total": "R"}}}
    keys = {"initial": {"S": 990, "I": 10}, "end": 40}
    fitted = Study(
        Model(FLOWS, parameters=parameters),
        fitting={**fitting, "estimate": {"b": {"min": 0.01, "max": 2}}},
        **keys,
    )
    assert fitted.fit().estimates["b"] == pytest.approx(0.4, rel=1e-4)


def test_a_saved_result_needs_no_file(tmp_path):
    result = study(written(tmp_path, long_text(), column="beta"), HALVES, tmp_path).run()
    (tmp_path / "v.csv").unlink()
    result.save(tmp_path / "out")
    again = femepi.Result.load(tmp_path / "out").study
    assert again.run().case.final == result.case.final
    assert "[data of beta](x, y, t)" in str(again.equations())


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("week,v\n2021-W01,1\n2021-W02,2\n2021-W03,3", {}, {6.9: 1, 7: 2, 14: 3}),
        ("month,v\n2021-01,1\n2021-02,2", {}, {27.9: 1, 28: 2}),
        ("year,month,v\n2020,12,5\n2021,1,1\n2021,2,2", {}, {0: 1, 28: 2}),
        ("week,v\n2021-W01,1\n2021-W02,2\n2021-W03,3", {"between": "lines"}, {3.5: 1, 7: 1.5}),
        (
            "date,v\n2021-01-04 00:00,1\n2021-01-04 12:00,2\n2021-02-04 00:00,3",
            {},
            {0.4: 1, 0.5: 2},
        ),
        ("t,v\n30,3\n0,1\n0,1\n10,", {"gaps": "fill", "between": "lines"}, {15: 2}),
        ("t,city,v\n0,a,1\n0,b,2\n30,b,3", {"filter": {"city": "b"}}, {0: 2}),
        ("date;v\n04/01/2021;0,5\n25/01/2021;1,5", {}, {0: 0.5, 21: 1.5}),
    ],
)
def test_times_as_tables_spell_them(tmp_path, text, keys, expected):
    built = study(written(tmp_path, text, **keys), folder=tmp_path, end=20)
    assert {time: value_of(built, time) for time in expected} == pytest.approx(expected)


def test_pandas_weeks():
    built = study(pd.Series([1.0, 2, 3], pd.period_range(START, periods=3, freq="W")), end=14)
    assert [value_of(built, time) for time in (6.9, 7)] == [1, 2]


def test_a_region_s_own_row_stands_for_its_parts(tmp_path):
    rows = ["country_region,sub_region_1,sub_region_2,date,parks,workplaces"]
    for k, date in enumerate(DATES):
        places = [",", "West,", "West,Old Town", "East,"]
        rows += [f"Utopia,{place},{date},,{-10 * k - j}" for j, place in enumerate(places)]
    built = study(written(tmp_path, "\n".join(rows), column="workplaces"), HALVES, tmp_path)
    assert value_of(built, 15) == pytest.approx({"West": -11, "East": -13})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: text.replace("West,0.1", "West,"),
            "line 4 has no value for 'West' at 2021-01-14",
        ),
        (
            lambda text: "\n".join(r for r in text.split("\n") if "east" not in r),
            "no value for 'East'",
        ),
        (lambda text: text.replace("West", "Westt"), "Did you mean 'West'"),
        (lambda text: text + "\n2021-01-04,West,9,8", "line 10 gives a second value for 'West'"),
        (lambda text: text.replace("2021", "2019"), "none of it falls in the run"),
        (lambda text: text.replace("0.15", "high"), "'high' in the column 'beta' is not a number"),
        (lambda text: text.replace("beta", "betas"), "Did you mean 'betas'"),
    ],
)
def test_a_faulty_table_is_named(tmp_path, change, message):
    with pytest.raises(InputError, match=f"parameters.beta.*{message}"):
        Problem(study(written(tmp_path, change(long_text()), column="beta"), HALVES, tmp_path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,v\n" + "\n".join(f"{k},1" for k in range(30)), "ends at 2021-02-02, and the run at"),
        ("day,v\n" + "\n".join(f"{k},1" for k in range(3, 40)), "starts at 2021-01-07"),
        ("day,v\n" + "\n".join(f"{k},1" for k in range(40) if k != 9), "no row between 2021-01-12"),
        (long_text().replace("2021-01-14,east,0.5,7\n", ""), "no row for 'east' at 2021-01-14"),
    ],
)
def test_what_was_bridged_is_said(tmp_path, text, message):
    spec = written(tmp_path, text, column="beta" if "beta" in text else "v")
    with pytest.warns(FemepiWarning, match=message):
        Problem(study(spec, HALVES, tmp_path))
    Problem(study({**spec, "gaps": "fill"}, HALVES, tmp_path))


@pytest.mark.parametrize(
    ("beta", "message"),
    [
        ({"times": [0, 1], "values": [1]}, "2 times and 1 values"),
        ({"times": [3, 1], "values": [1, 2]}, "must rise"),
        ({"times": [0], "values": ["a"]}, "finite number"),
        ({"times": [0], "value": [1]}, "Did you mean 'values'"),
        ({"times": [], "values": []}, "must be a list"),
        ({"times": [0], "values": [1], "between": "line"}, "Did you mean 'lines'"),
        ({"times": [START], "values": [1]}, "time.start must give"),
    ],
)
def test_a_faulty_series_is_named(beta, message):
    with pytest.raises(InputError, match=message):
        Problem(study(beta, start=None))


def test_regions_may_have_the_names_of_keys():
    domain = Domain.rectangle(2, 1, size=1, regions={"times": box(0, 1), "table": box(1, 2)})
    found = value_of(study({"times": 0.2, "table": "0.1*3"}, domain))
    assert found == pytest.approx({"times": 0.2, "table": 0.3})


def test_counts_stay_counts_and_rates_are_values(tmp_path):
    wide = Domain.rectangle(
        20, 10, size=2, regions={"West": box(0, 10, 10), "East": box(10, 20, 10)}
    )

    def mean(text, **keys):
        found = value_of(study(written(tmp_path, text, **keys), wide, tmp_path))
        return np.mean([*found.values()])

    with pytest.warns(FemepiWarning, match="taken as counts of people"):
        assert mean("region,K\nWest,300\nEast,500", column="K") == pytest.approx(4)
    with pytest.warns(FemepiWarning, match="taken as values"):
        assert mean("region,T\nWest,21.5\nEast,18.5") == pytest.approx(20)
    assert mean("region,K\nWest,300\nEast,500", **{"as": "values"}) == pytest.approx(400)
    assert mean("region,K\nWest,0.5\nEast,1.5", **{"as": "people"}) == pytest.approx(0.01)
    assert mean("region,b\nWest,0.2\nEast,0.4") == pytest.approx(0.3)
    assert mean("region,b\nWest,0.2", default=0.6) == pytest.approx(0.4)
    with pytest.warns(FemepiWarning, match="taken as counts of people"):
        cases = "date,x,y,people\n2021-01-05,5,5,200\n2021-01-06,9,5,400"
        assert mean(cases, column="people") == pytest.approx(3)
    assert mean("region,2020,2021\nWest,5,300\nEast,5,500") == pytest.approx(400)
    assert mean("x,y,people\n5,5,600", radius=2) == pytest.approx(3)


@pytest.mark.parametrize(
    ("flow", "initial"),
    [("S -> I: S*I/(K + 1e-9)", {}), ("-> S: S*(1 - N/K)", {}), ("S -> I: S", {"S": "K - I"})],
)
def test_small_counts_are_known_by_their_use(tmp_path, flow, initial):
    counts = written(tmp_path, "region,people\nWest,0.5\nEast,0.25")
    model = Model([flow], compartments=["S", "I"], parameters={"K": counts})
    with pytest.warns(FemepiWarning, match="taken as counts of people"):
        Problem(Study(model, HALVES, initial=initial, end=1, folder=tmp_path))


def test_diffusion_follows_a_series():
    """A cosine decays by the integral of the coefficient, as it does with their mean."""
    series = {"times": [0, 1.3, 3], "values": [0.1, 0.01, 0.05]}
    ramp = {"times": [0, 4], "values": [0.0985, 0], "between": "lines"}
    mean = (0.13 + 0.017 + 0.05) / 4
    fields = [
        Study(
            Model([], compartments=["S"], parameters={"moving": series}, diffusion={"S": d}),
            HALVES,
            initial={"S": "1 + cos(pi*x/2)"},
            end=4,
            step=0.05,
        )
        .run()
        .field("S", time=4)
        for d in (mean, series, "1*moving", ramp)
    ]
    for field in fields[1:]:
        assert field == pytest.approx(fields[0], abs=1e-4)


def test_a_ceiling_holds_on_both_sides_of_a_change():
    model = Model(["S -> R: u*S"], parameters={"w": {"times": [0, 2, 4], "values": [1, 4, 2]}})
    keys = {"controls": {"u": {"max": 1}}, "objective": {"running": "S + 0.01*u**2"}}
    limit = {"peak": "w*u*S", "max": 0.1}
    case = Study(model, initial={"S": 1}, end=6, step=0.05, constraints=[limit], **keys).run().case
    assert case.final["R"] == pytest.approx(0.2 + 0.05 + 0.1, rel=0.02)


def test_a_raster_gives_its_mean_over_each_cell(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    x, y = np.meshgrid(np.arange(0.005, 2, 0.01), np.arange(0.995, 0, -0.01))

    def raster(values, **keys):
        shape = {"height": values.shape[0], "width": values.shape[1], "count": 1}
        transform = rasterio.Affine(0.01, 0, 0, 0, -0.01, 1)
        with rasterio.open(
            tmp_path / "r.tif", "w", driver="GTiff", dtype="float64", transform=transform, **shape
        ) as file:
            file.write(values, 1)
        return study({"raster": "r.tif", "units": "km", **keys}, HALVES, tmp_path)

    assert value_of(raster(x - 2 * y**2)) == pytest.approx(
        {"West": -1 / 6, "East": 5 / 6}, abs=2e-3
    )
    with pytest.warns(FemepiWarning, match="taken as counts of people"):
        assert value_of(raster(3 + 0 * x)) == pytest.approx({"West": 3e4, "East": 3e4}, rel=1e-2)
    holed = np.where(x > 1, -9999, 0.25)
    with pytest.raises(InputError, match="add nodata = -9999"):
        Problem(raster(holed, **{"as": "values"}))
    found = value_of(raster(holed, nodata=-9999, default=0.5))
    assert found == pytest.approx({"West": 0.25, "East": 0.5})


@pytest.fixture
def provinces(tmp_path):
    """Two regions, of which the first has provinces of 10 and 30 km²."""
    rows = [("A", "a1", 0, 1, 0.2), ("A", "a2", 1, 4, 0.6), ("B", "b1", 4, 6, 0.1)]
    features = [
        {
            "type": "Feature",
            "properties": {"region": region, "province": name, "code": f"0{low + 7}", "risk": risk},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[low, 0], [high, 0], [high, 10], [low, 10], [low, 0]]],
            },
        }
        for region, name, low, high, risk in rows
    ]
    path = tmp_path / "map.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return Domain.from_outline(path, name="region", units="km", size=0.4)


def test_attributes_and_tables_finer_than_the_districts(tmp_path, provinces):
    found = value_of(study({"attribute": "risk"}, provinces))
    assert found == pytest.approx({"A": 0.5, "B": 0.1}, abs=0.01)
    finer = value_of(study({"attribute": "risk"}, provinces.refined()[0]))
    assert finer == pytest.approx({"A": 0.5, "B": 0.1}, abs=0.01)
    spec = written(tmp_path, "id,b\n7,0.2\n8,0.6\n11,0.1", key="code", column="b")
    assert value_of(study(spec, provinces, tmp_path)) == pytest.approx({"A": 0.5, "B": 0.1})


def test_italy_s_mobility_by_province(shared):
    folder = shared / "data" / "italy"
    aliases = {"Aosta": "Valle d'Aosta/Vallée d'Aoste", "Bolzano": "Trentino-Alto Adige/Südtirol"}
    with pytest.warns(FemepiWarning, match="small islands"):
        italy = Domain.from_outline(
            folder / "limits_IT_provinces.topo.json", name="reg_name", size=60, aliases=aliases
        )
    built = study({"table": "bertuzzo_mob.csv"}, italy, folder, start=dt.date(2020, 2, 24))
    assert value_of(built, 3)["Piemonte"] == pytest.approx(0.8)
    assert value_of(built, 3)["Liguria"] == pytest.approx(0.95)
    assert value_of(built, 30)["Lombardia"] == pytest.approx(0.5)


def test_a_course_for_a_bound():
    sources = Sources(study(1), Groups())
    course = sources.course({"times": DATES[:2], "values": [5, 8]}, "max")
    assert (course.at(np.array([9, 10])).tolist(), course.changes.tolist()) == ([5, 8], [10])
    assert sources.course(3, "max").at(7) == 3


@given(
    st.lists(st.integers(-20, 20), min_size=1, max_size=8, unique=True),
    st.booleans(),
    st.floats(-25, 25),
    st.floats(0, 10),
)
def test_bounds_on_a_span_hold_every_value_in_it(times, lines, start, length):
    course = Course(np.sort(times).astype(float), np.sin(times)[:, None], lines)
    values = course.at(np.linspace(start, start + length, 101))
    low, high = course.between(start, start + length)
    assert low - 1e-12 <= values.min() <= values.max() <= high + 1e-12


def test_paths_written_on_windows_are_found(tmp_path):
    (data := tmp_path / "data").mkdir()
    (data / "beta.csv").write_text("time,beta\n0,0.3\n10,0.1\n20,0.1\n")
    (data / "contacts.csv").write_text("2,1\n1,3\n")
    (data / "cases.csv").write_text("gamma\n0.1\n0.2\n")

    def final(slash):
        parameters = {
            "beta": {"table": f"data{slash}beta.csv"},
            "contacts": {"table": f"data{slash}contacts.csv"},
            "gamma": 0.1,
        }
        flows = ["S -> I: beta*S*mix(contacts, I/N)", "I -> R: gamma*I"]
        result = Study(
            Model(flows, parameters=parameters),
            groups={"age": ["young", "old"]},
            initial={"S": {"age": [990, 990]}, "I": {"age": [10, 10]}},
            scenarios={"table": f"data{slash}cases.csv"},
            end=20,
            folder=tmp_path,
        ).baseline()
        return result.baseline.final, len(result.scenarios.planned)

    assert final("\\") == final("/")
