"""The report's maps: a small PNG for each quantity, case and frame, within a budget of bytes."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import shapely
from PIL import Image

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._geometry.meshes.borders import Borders
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.records.record import Record, domain_for
from femepi._views.pictures.maps import Scale, round_below, scale_of
from femepi._views.pictures.raster import Raster
from femepi._views.pictures.style import clipped, compact
from femepi._views.quantities import (
    Action,
    Quantity,
    moment,
    quantities,
    spread_frames,
    telling_frame,
    watched,
)

_MOST_LAYERS = 12
_MOST_FRAMES = 61
_PIXELS = 520
_LEVELS = 96
_SPAN = 2000  # units of the outlines along the longer side
_OUTLINE_BYTES = 1e6
_MOST_OUTLINES = 2000


@dataclass(frozen=True)
class Outline:
    name: str
    path: str
    district: bool


def maps(result: Record, budget: float) -> dict[str, object]:
    """What the page needs to draw them, with pictures that take at most `budget` bytes."""
    domain, times = domain_for(result, "a map"), result.baseline.frame_times
    first = telling_frame(result)
    frames = sorted({*spread_frames(len(times), _MOST_FRAMES), first})
    known = list(quantities(result).values())
    shown = known[:_MOST_LAYERS]
    raster = cache(partial(Raster, domain))
    layers = []
    with progress.task("maps", len(shown), unit="field") as advance:
        for k, quantity in enumerate(shown):
            # The first is the one that everybody looks at, so it may take three shares.
            share = budget / (len(shown) - k) if k else 3 * budget / (len(shown) + 2)
            layer, weight = _layer(result, quantity, frames, raster, share)
            layers.append(layer)
            budget -= weight
            advance()
    span = np.ptp(domain.points, axis=0)
    ruler, totals = round_below(span[0] / 4), watched(result).total
    return {
        "layers": layers,
        "left_out": len(known) - len(shown),
        "first": frames.index(first),
        "moments": [moment(result.study, time) for time in times[frames]],
        "fractions": (times[frames] / times[-1]).round(4).tolist(),
        "totals": {
            key: [compact(float(f"{n:.3g}")) for n in np.interp(times[frames], c.times, totals(c))]
            for key, c in result.cases.items()
        },
        "size": frame_size(domain),
        "ruler": {"label": f"{compact(ruler)} km", "percent": round(100 * ruler / span[0], 2)},
    }


def _layer(
    result: Record,
    quantity: Quantity | Action,
    frames: list[int],
    raster_of: Callable[[int], Raster],
    budget: float,
) -> tuple[dict[str, object], int]:
    """One field's pictures and scale, and the bytes that they take."""
    pixels, scale = _PIXELS, None
    while True:
        raster = raster_of(pixels)
        images = {
            key: [quantity.image(raster, case, k).astype(np.float32) for k in frames]
            for key, case in result.cases.items()
        }
        scale = scale or scale_of(quantity, (i for case in images.values() for i in case))
        encoded = {key: [_png(image, scale) for image in case] for key, case in images.items()}
        weight = sum(len(image) + 4 for case in encoded.values() for image in case)
        if weight <= budget or pixels <= 8:
            break
        pixels = max(8, int(pixels * min(0.85, (budget / weight) ** 0.6)))
    return {
        "label": clipped(quantity.label, 80),
        "images": encoded,
        "colours": [f"#{bytes(colour[:3]).hex()}" for colour in scale.palette(24)],
        "ticks": [[round(100 * at, 2), label] for at, label in scale.ticks().items()],
    }, weight


def _png(values: Floats, scale: Scale) -> str:
    level = np.nan_to_num(1 + np.round((_LEVELS - 1) * scale.position(values[::-1])), nan=0)
    image = Image.fromarray(level.astype(np.uint8))
    image.putpalette(bytes(3) + scale.palette(_LEVELS)[:, :3].tobytes())
    image.save(buffer := io.BytesIO(), "png", transparency=0)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def frame_size(domain: Terrain) -> list[float]:
    """The width and height of the box in which `outlines` lie."""
    span = np.ptp(domain.points, axis=0)
    return np.maximum(_SPAN * span / span.max(), 1).round(1).tolist()


def outlines(domain: Terrain) -> list[Outline]:
    """SVG paths of the domain, which has no name, and of its largest regions."""
    borders, areas = Borders(domain), domain.region_areas
    names = sorted(areas, key=lambda name: -areas[name])[:_MOST_OUTLINES]
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    unit = (high - low).max() / _SPAN
    shapes = shapely.transform(
        [borders.shape(name) for name in (None, *names)],
        lambda points: (points - (low[0], high[1])) * (1, -1) / unit,
    )
    tolerance = 0.7
    while sum(map(len, paths := [_path(s, tolerance) for s in shapes])) > _OUTLINE_BYTES:
        tolerance *= 2
    return [
        Outline(clipped(name, 100), path, name in domain.districts)
        for name, path in zip(("", *names), paths, strict=True)
    ]


def _path(shape: shapely.Geometry, tolerance: float) -> str:
    rings = shapely.get_rings(shapely.get_parts(shapely.simplify(shape, tolerance)))
    points = (shapely.get_coordinates(ring)[:-1] for ring in rings if ring.length > 4 * tolerance)
    return "".join("M" + " ".join(map(str, p.round().astype(int).flat)) + "Z" for p in points)
