import datetime
import warnings

import pytest
from results.studies import AWKWARD, vaccinating

import femepi as fe


def solved(study):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fe.FemepiWarning)  # these meshes are coarse on purpose
        return study.run()


@pytest.fixture(scope="session")
def square():
    """A plan by region on a rectangle whose regions have awkward names."""
    regions = {name: {"box": [2 * k, 0, 2 * k + 2, 6]} for k, name in enumerate(AWKWARD)}
    domain = fe.Domain.rectangle(12, 6, size=0.8, regions=regions)
    initial = {"S": 100, "I": "5*exp(-(x - 3)**2 - (y - 3)**2)"}
    return solved(vaccinating(domain, initial, 1, title="</title><script>alert(1)</script> $x^$"))


@pytest.fixture(scope="session")
def morocco():
    domain = fe.Domain.morocco(size=60, regions={"city": {"town": "Marrakesh", "radius": 90}})
    initial = {"S": "population - I", "I": {"people": 5000, "town": "Casablanca"}}
    return solved(vaccinating(domain, initial, 400, start=datetime.date(2021, 3, 1)))


@pytest.fixture(scope="session")
def well_mixed():
    """A free end, and a budget."""
    study = vaccinating(None, {"S": 990, "I": 10}, 0).replace(
        end={"min": 4, "max": 8},
        controls={"u": fe.Control(max=0.2)},
        objective=fe.Objective(running="I + 500*u**2", duration="100*(t - 7)**2"),
        constraints=[fe.Constraint(total="u*S", max=100)],
    )
    return solved(study.replace(step=0.25))


@pytest.fixture(scope="session")
def saved(square, tmp_path_factory):
    folder = tmp_path_factory.mktemp("square")
    square.save(folder)
    return folder
