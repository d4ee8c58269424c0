from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
