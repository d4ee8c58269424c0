"""A case's whole time series as one VTKHDF file, which holds the mesh once."""

import os
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from femepi._base.errors import InputError
from femepi._files.vtu import TRIANGLE
from femepi._files.writing import replacing
from femepi._simulation.records.record import Record, domain_for
from femepi._views.vtk.arrays import MeshArrays, frame_fields


def write_vtkhdf(
    result: Record, path: str | os.PathLike[str], case: str, adjoint: bool | None
) -> None:
    domain = domain_for(result, "a file for ParaView")
    if Path(path).suffix not in (".vtkhdf", ".hdf"):
        raise InputError(f"ParaView would not know {path}. End the name in .vtkhdf.")
    # HDF5 reads a slash as a subgroup, and the format forbids dots too.
    mesh, fields = MeshArrays.of(domain, barred="/."), frame_fields(result, case, adjoint)
    times, nodes, cells = result.cases[case].frame_times, len(domain.points), len(domain.cells)
    first = np.zeros(len(times), np.int64)
    content: dict[str, ArrayLike] = {
        "NumberOfPoints": [nodes],
        "NumberOfCells": [cells],
        "NumberOfConnectivityIds": [3 * cells],
        "Points": mesh.points,
        "Connectivity": domain.cells.ravel().astype(np.int64),
        "Offsets": np.arange(0, 3 * cells + 1, 3, dtype=np.int64),
        "Types": np.full(cells, TRIANGLE, np.uint8),
        "Steps/Values": times,
        "Steps/NumberOfParts": first + 1,
        "Steps/PartOffsets": first,
        "Steps/PointOffsets": first,
        "Steps/CellOffsets": first[:, None],
        "Steps/ConnectivityIdOffsets": first[:, None],
    }
    steady = {"Point": mesh.point_data, "Cell": mesh.cell_data, "Field": mesh.field_data}
    for kind, arrays in steady.items():
        for name, values in arrays.items():
            content |= {f"{kind}Data/{name}": values, f"Steps/{kind}DataOffsets/{name}": first}
    for name in mesh.field_data:
        content[f"Steps/FieldDataSizes/{name}"] = np.ones((len(times), 2), np.int64)
    for name, frames in fields.items():
        content[f"PointData/{name}"] = frames.reshape(-1)
        content[f"Steps/PointDataOffsets/{name}"] = nodes * np.arange(len(times), dtype=np.int64)
    with replacing(path) as draft, h5py.File(draft, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = (2, 2)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        for name, array in content.items():
            root[name] = array
        root["Steps"].attrs["NSteps"] = len(times)
