"""Rebuild the ready-made meshes: python meshes/build.py [FOLDER]"""

import sys
from pathlib import Path

import shapely

import femepi as fe


def domains() -> dict[str, fe.Domain]:
    island = shapely.Point(0, 0).buffer(50, quad_segs=32) - shapely.Point(15, 0).buffer(12)
    halves = {"west": shapely.box(-50, -50, 0, 50), "east": shapely.box(0, -50, 50, 50)}
    return {
        "square.msh": fe.Domain.rectangle(
            30, 30, size=1, regions={"seed": {"box": [14, 14, 15, 15]}}
        ),
        "island_with_lake.msh": fe.Domain.from_outline(
            {name: island & half for name, half in halves.items()}, size=4
        ),
        "morocco_25km.msh": fe.Domain.morocco(size=25),
        "morocco_graded.vtu": fe.Domain.morocco(size=40, grading="population", min_size=5),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, domain in domains().items():
        domain.write(folder / name)
        print(name, domain)
