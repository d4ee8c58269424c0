import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Workers of pytest-xdist fill the cores already.
if "PYTEST_XDIST_WORKER" in os.environ:
    for variable in ("FEMEPI_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")

settings.register_profile(
    "femepi",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("femepi")


@pytest.fixture(scope="session")
def shared():
    """The folder of test inputs that may not be copied into the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the test data in ../shared, which is not distributed")
    return folder
