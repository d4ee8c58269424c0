"""The arrays that ParaView and pyvista are given, whatever the file format."""

import re
from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._geometry.meshes.terrain import Terrain
from femepi._planning.adjoints import adjoints_of
from femepi._simulation.records.record import Record

_MOST_GROUPS = 20  # beyond them, each group has one array: its infected


@dataclass(frozen=True)
class MeshArrays:
    """What every frame shares. The cell array `region` numbers the regions, and field data gives
    each name's number: meshio cannot read an array of strings.

    Regions may overlap, so each one that is not a district also has a mask of its own.
    """

    points: Floats
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]
    field_data: dict[str, np.ndarray]

    @classmethod
    def of(cls, domain: Terrain, *, barred: str = "") -> "MeshArrays":
        """Characters in `barred`, like those that XML cannot hold, become spaces in names."""
        labels: dict[str, str] = {}
        for name in domain.regions:
            label = re.sub(rf"[\x00-\x1f\ufffe\uffff{barred}]", " ", name)
            while label in labels.values() or (label != name and label in domain.regions):
                label += "_"
            labels[name] = label
        numbers = {name: number for number, name in enumerate(domain.regions, 1)}
        cell_data = {"region": np.zeros(len(domain.cells), np.int32)}
        # Districts win over other regions, and small regions over the large ones that hold them.
        for name in sorted(numbers, key=lambda n: (n in domain.districts, -len(domain.regions[n]))):
            cell_data["region"][domain.regions[name]] = numbers[name]
        for name, members in domain.regions.items():
            if name not in domain.districts:
                mask = np.bincount(members, minlength=len(domain.cells))
                cell_data[f"in {labels[name]}"] = mask.astype(np.uint8)
        point_data = {}
        if (lonlat := domain.lonlat()) is not None:
            point_data = {"longitude": lonlat[:, 0], "latitude": lonlat[:, 1]}
        if domain.population is not None:
            point_data["population"] = domain.population
        field_data = {f"region {labels[n]}": np.array([k], np.int32) for n, k in numbers.items()}
        return cls(np.pad(domain.points, ((0, 0), (0, 1))), point_data, cell_data, field_data)


def frame_fields(result: Record, case: str, adjoint: bool | None = None) -> dict[str, Floats]:
    """States, controls and, if asked for here or by the study, adjoints: each (frames, nodes).

    Those that add up the groups come first, and then each group's, as in `S[old]`.
    """
    trace = result.cases[case].trace
    few = trace.split is None or len(trace.split.labels) <= _MOST_GROUPS
    fields = dict(trace.all_fields if few else trace.fields)
    if trace.split is not None and not few and trace.infected:
        infected = np.sum([trace.split.fields[name] for name in trace.infected], axis=0)
        fields |= trace.split.labelled({"infected": infected})
    if result.study.output.adjoint if adjoint is None else adjoint:
        adjoints = adjoints_of(result, case)
        fields |= {f"adjoint {name}": v for name, v in adjoints.items() if name in fields}
    if trace.split is None:
        return fields
    # A label may hold what XML or HDF5 cannot have in a name.
    return {re.sub(r"[\x00-\x1f\ufffe\uffff/.]", "_", name): v for name, v in fields.items()}
