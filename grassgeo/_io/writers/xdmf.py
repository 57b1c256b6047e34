"""Write an XDMF time series: NAME.xdmf, with its mesh and numbers in NAME.xdmf.h5."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from grassgeo._data.snapshots.geometry import CELL_TYPES, Mesh
from grassgeo._host.files import atomic_pair
from grassgeo._host.notices import require, warn
from grassgeo._io.readers.xdmf import FIXED_SIZE_CELLS, VARIABLE_SIZE_CELLS
from grassgeo._io.writers.scene import Arrays, Scene, write_xml

# XDMF's code for each VTK cell type. A cell of any other type is written as its points.
_XDMF_CODES = {
    **{CELL_TYPES[shape]: code for code, shape in FIXED_SIZE_CELLS.items()},
    **{vtk_type: code for code, vtk_type in VARIABLE_SIZE_CELLS.items()},
    3: 2,  # a line, as a polyline
    8: 5,  # a pixel, as a quadrilateral
    11: 9,  # a voxel, as a hexahedron
    25: 48,  # a hexahedron with 20 nodes
}
_POLYVERTEX = 1  # XDMF's code for a set of points
_CODE_OF_TYPE = np.array([_XDMF_CODES.get(vtk_type, _POLYVERTEX) for vtk_type in range(256)])
_PIXEL_AND_VOXEL = 8, 11  # VTK types that list their corners row by row, not around each face


def data_beside(path: Path) -> Path:
    """The HDF5 file that goes with `path`, without the characters that XDMF cannot refer to."""
    require("h5py", "io")
    return path.with_name(re.sub(r"[:\x00-\x1f]|^\s", "_", path.name) + ".h5")


def write(path: Path, scene: Scene) -> None:
    """Write `scene` to the XDMF file `path` and its HDF5 file. A failure leaves both unchanged."""
    data_path = data_beside(path)
    # XDMF counts each point of a set as a cell, so each gets the values of the cell that it was in.
    mesh, cell_of = _without_point_sets(scene.mesh)
    if len(cell_of) > len(scene.mesh.types):
        warn(f"{path} shows polyhedra and some higher-order cells as points. Write .pvd instead.")
    root = Element("Xdmf", Version="3.0")
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="series",
        GridType="Collection",
        CollectionType="Temporal",
    )
    h5py = require("h5py", "io")
    with atomic_pair(path, data_path) as (draft, draft_data), h5py.File(draft_data, "w") as file:

        def store(name: str, values: np.ndarray) -> Element:
            return _data_item(file.create_dataset(name, data=values), data_path.name)

        count = str(len(mesh.types))
        topology = Element("Topology", TopologyType="Mixed", NumberOfElements=count)
        topology.append(store("mesh/cells", _mixed_topology(mesh)))
        geometry = Element("Geometry", GeometryType="XYZ")
        geometry.append(store("mesh/points", scene.points))
        centre = "Cell" if scene.on_cells else "Node"
        for step, (time, arrays) in enumerate(zip(scene.times.tolist(), scene.steps)):
            grid = SubElement(series, "Grid", Name=f"step {step}", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(time))
            grid.extend([topology, geometry])
            for index, (name, kind, values) in enumerate(_attributes(arrays)):
                attribute = SubElement(
                    grid, "Attribute", Name=name, AttributeType=kind, Center=centre
                )
                attribute.append(
                    store(f"field{index}/{step}", values[cell_of] if scene.on_cells else values)
                )
        write_xml(root, draft)


def _attributes(arrays: Arrays) -> Iterator[tuple[str, str, np.ndarray]]:
    """The name, XDMF attribute type and values of each array.

    XDMF has vectors of 2 or 3 components and tensors of 9. Any other array is split into scalars.
    """
    for name, values in arrays.items():
        if values.ndim == 1:
            yield name, "Scalar", values
        elif values.shape[1] in (2, 3, 9):
            yield name, "Tensor" if values.shape[1] == 9 else "Vector", values
        else:
            yield from ((f"{name}:{index}", "Scalar", x) for index, x in enumerate(values.T))


def _data_item(data_set: Any, file_name: str) -> Element:
    """The DataItem element that points at an HDF5 `data_set` in the file `file_name`."""
    item = Element(
        "DataItem",
        Dimensions=" ".join(map(str, data_set.shape)),
        NumberType="Float" if data_set.dtype.kind == "f" else "Int",
        Precision=str(data_set.dtype.itemsize),
        Format="HDF",
    )
    item.text = f"{file_name}:{data_set.name}"
    return item


def _without_point_sets(mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """`mesh` with a vertex for each point of a cell that XDMF lacks; and each cell's old index."""
    sizes = np.diff(mesh.offsets)
    is_split = _CODE_OF_TYPE[mesh.types] == _POLYVERTEX
    old = np.repeat(np.arange(len(sizes)), np.where(is_split, sizes, 1))
    offsets = np.r_[0, np.cumsum(np.where(is_split, 1, sizes)[old])]
    return Mesh(mesh.connectivity, offsets, mesh.types[old]), old


def _mixed_topology(mesh: Mesh) -> np.ndarray:
    """The cells as one list: for each its code, its number of nodes if that varies, its nodes."""
    nodes = mesh.connectivity.astype(np.int64)
    sizes = np.diff(mesh.offsets)
    starts = mesh.offsets[:-1]

    # Swapping the last two of every four corners turns row order into order around the face.
    index_in_cell = np.arange(len(nodes)) - np.repeat(starts, sizes)
    in_row_order = np.repeat(np.isin(mesh.types, _PIXEL_AND_VOXEL), sizes)
    third = np.flatnonzero(in_row_order & (index_in_cell % 4 == 2))
    nodes[third], nodes[third + 1] = nodes[third + 1], nodes[third]

    codes = _CODE_OF_TYPE[mesh.types]
    has_size = np.isin(codes, list(VARIABLE_SIZE_CELLS))
    headers = np.stack([codes, sizes], axis=1)
    positions = np.stack([starts, starts], axis=1)
    is_written = np.stack([np.ones(len(codes), bool), has_size], axis=1)
    return np.insert(nodes, positions[is_written], headers[is_written])
