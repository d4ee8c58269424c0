import datetime
import json
import shutil

import numpy as np
import pytest
import skfem
from results.studies import vaccinating

import femepi as fe

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")


def round_trip(result, folder):
    result.save(folder / "first")
    loaded = fe.Result.load((folder / "first").rename(folder / "moved"))
    assert loaded.summary() == result.summary() and str(loaded) == str(result)
    assert loaded.totals().equals(result.totals())
    for name in [*result.baseline.final, *result.study.controls]:
        np.testing.assert_array_equal(loaded.field(name), result.field(name))
    for name, schedule in result.plan.items():
        np.testing.assert_array_equal(loaded.plan[name].values, schedule.values)
    return loaded


@pytest.mark.parametrize("name", ["square", "morocco", "well_mixed"])
def test_a_result_loads_whole_and_runs_again(name, request, tmp_path):
    result = request.getfixturevalue(name)
    loaded = round_trip(result, tmp_path)
    assert loaded.study.start == result.study.start
    assert loaded.controlled.optimisation == result.controlled.optimisation
    assert loaded.study.run().objective == pytest.approx(result.objective, rel=1e-9)


def test_arrays_dates_files_and_a_users_form_need_nothing_outside_the_folder(tmp_path):
    @skfem.BilinearForm
    def eastward(u, v, w):
        return 2 * u.grad[0] * v.grad[0] + 1.5 * u.grad[1] * v.grad[1]

    (table := tmp_path / "people.csv").write_text("region,people\nwest,900\neast,300\n")
    regions = {"west": {"box": [0, 0, 3, 4]}, "east": {"box": [3, 0, 6, 4]}}
    domain = fe.Domain.rectangle(6, 4, size=0.8, regions=regions, population=table)
    study = vaccinating(domain, {"S": "population", "I": np.exp(-domain.points[:, 0])}, 1).replace(
        model=fe.Model(
            ["S -> I: beta*S*I/N", "I -> R: 0.2*I", "S -> R: u*S"],
            parameters={"beta": 0.5 + domain.points[:, 1] / 10},
            diffusion={"S": 1, "I": eastward},
            movement="plain",
        ),
        start=datetime.date(2024, 2, 27),
        controls={"u": fe.Control(fixed=0.05, start=datetime.date(2024, 3, 2), where="west")},
    )
    result = study.run()
    table.unlink()
    again = round_trip(result, tmp_path).study.run()
    np.testing.assert_allclose(again.field("I"), result.field("I"), rtol=1e-10)
    assert again.totals("doses u")[4] == 0 < again.totals("doses u")[5]


@pytest.fixture
def record(saved, tmp_path):
    """The result.json of a copy of the saved folder."""
    return next(shutil.copytree(saved, tmp_path / "copy").glob("*/result.json"))


def edit(record, change):
    content = json.loads(record.read_text(encoding="utf-8"))
    change(content)
    record.write_text(json.dumps(content), encoding="utf-8")


def test_versions_are_those_that_computed_the_result(record, tmp_path):
    assert fe.Result.load(record.parents[1]).versions["numpy"] == np.__version__
    edit(record, lambda content: content["versions"].update(numpy="0.9"))
    fe.Result.load(record.parents[1]).save(tmp_path / "again")
    versions = fe.Result.load(tmp_path / "again").versions
    assert (versions["numpy"], versions["femepi"]) == ("0.9", fe.__version__)


def test_a_newer_format_asks_for_an_upgrade(record):
    edit(record, lambda content: content.update(format=99, cases="of another shape"))
    with pytest.raises(fe.InputError, match=r"format 99.*Upgrade femepi"):
        fe.Result.load(record.parents[1])


def largest_array(record):
    return max(record.parent.glob("*.npy"), key=lambda path: path.stat().st_size)


def first_field(record):
    levels = json.loads(record.read_text(encoding="utf-8"))["cases"]["baseline"]["levels"]
    return record.parent / levels["I"]["$array"]


def frame(record, number=1):
    return record.parent / f"baseline_{number:04d}.vtu"


def overwrite_end(path):
    path.write_bytes(path.read_bytes()[:-64] + bytes(64))


DAMAGE = {
    "no record": lambda r: r.unlink(),
    "cut record": lambda r: r.write_bytes(r.read_bytes()[:500]),
    "binary record": lambda r: r.write_bytes(b"\xff\xfe\x00"),
    "a list": lambda r: r.write_text("[]"),
    "no cases": lambda r: edit(r, lambda content: content.pop("cases")),
    "no baseline": lambda r: edit(r, lambda content: content["cases"].pop("baseline")),
    "no array": lambda r: largest_array(r).unlink(),
    "empty array": lambda r: largest_array(r).write_bytes(b""),
    "cut array": lambda r: largest_array(r).write_bytes(largest_array(r).read_bytes()[:-8]),
    "another array": lambda r: np.save(first_field(r), np.zeros((5, 3))),
    "zeroed block": lambda r: overwrite_end(first_field(r)),
    "pickled array": lambda r: np.save(first_field(r), np.array([{}]), allow_pickle=True),
    "no frame": lambda r: frame(r).unlink(),
    "empty frame": lambda r: frame(r).write_bytes(b""),
    "cut frame": lambda r: frame(r).write_bytes(frame(r).read_bytes()[:-600]),
    "zeroed frame": lambda r: frame(r).write_bytes(frame(r).read_bytes()[:-600] + bytes(600)),
    "another frame": lambda r: frame(r).write_bytes(frame(r, 2).read_bytes()),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_reported_as_damage(record, damage):
    DAMAGE[damage](record)
    with pytest.raises(fe.InputError, match=r"result\.json.*damaged.*run again"):
        fe.Result.load(record.parents[1])


def test_a_folder_without_a_result(tmp_path):
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(fe.InputError, match="holds no saved result"):
            fe.Result.load(folder)
