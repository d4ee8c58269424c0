"""Programs written for the release keep working: the surface may grow, but loses nothing."""

import json
from pathlib import Path

import pytest
from public_surface import breaks, surface

RELEASED = json.loads(Path(__file__).with_name("public_surface.json").read_text("utf-8"))


def test_the_released_surface_is_whole():
    assert list(breaks(RELEASED, surface())) == []


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ({"f": ["a", "b=1", "*c=2"], "g": None}, False),
        ({"f": ["a=0", "b=1", "c=2", "*d=3"]}, False),
        ({"g": ["a", "b=1", "*c=2"]}, True),
        ({"f": None}, True),
        ({"f": ["a", "b=1"]}, True),
        ({"f": ["a", "b=1", "*see=2"]}, True),
        ({"f": ["a", "b=5", "*c=2"]}, True),
        ({"f": ["a", "b", "*c=2"]}, True),
        ({"f": ["a", "*b=1", "*c=2"]}, True),
        ({"f": ["a", "d=0", "b=1", "*c=2"]}, True),
        ({"f": ["a", "b=1", "*c=2", "*d"]}, True),
    ],
)
def test_only_additions_pass(now, broken):
    assert any(breaks({"A": {"f": ["a", "b=1", "*c=2"]}}, {"A": now})) == broken
