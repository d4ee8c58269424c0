import runpy
from pathlib import Path

import pytest

from femepi import Domain

ROOT = Path(__file__).resolve().parents[2]


def test_the_ready_made_meshes_are_what_their_script_builds(people_in):
    built = runpy.run_path(str(ROOT / "meshes" / "build.py"))["domains"]()
    assert {*built} == {path.name for path in (ROOT / "meshes").glob("*.[mv][st][hu]")}
    for name, domain in built.items():
        saved = Domain.from_mesh(ROOT / "meshes" / name)
        assert saved.region_areas == pytest.approx(domain.region_areas, rel=1e-4)
        assert len(saved.points) == pytest.approx(len(domain.points), rel=0.02)
        if domain.population is not None:
            assert people_in(saved) == pytest.approx(people_in(domain), rel=1e-9)


def test_the_example_outbreak_crosses_the_island():
    result = runpy.run_path(str(ROOT / "examples" / "own_map.py"))["result"]
    recovered = result.totals("R", by="region")
    # The final size for R0 = 2 solves z = 1 - exp(-2 z).
    assert recovered["West"].to_numpy()[-1] == pytest.approx(0.797 * 185_000, rel=0.03)
    assert recovered["East"].to_numpy()[-1] == pytest.approx(0.797 * 75_000, rel=0.03)
