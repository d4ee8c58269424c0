import warnings

import pytest


@pytest.fixture(autouse=True)
def coarse_meshes_on_purpose():
    warnings.filterwarnings("ignore", "the mesh is too coarse")
