"""Write an XDMF time series: NAME.xdmf, with its mesh and numbers in NAME.xdmf.h5."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from grassgeo._formats.readers.xdmf import FIXED_SIZE_CELLS, VARIABLE_SIZE_CELLS
from grassgeo._formats.writers.scene import Arrays, Scene, write_xml
from grassgeo._host.atomic import atomic_pair
from grassgeo._host.notices import require
from grassgeo._snapshots.geometry import CELL_TYPES, Mesh

# XDMF's code for each of VTK's kinds of cell. Any other kind is written as its points.
_CODES = {CELL_TYPES[shape]: code for code, shape in FIXED_SIZE_CELLS.items()}
_CODES |= {kind: code for code, kind in VARIABLE_SIZE_CELLS.items()} | {3: 2, 8: 5, 11: 9, 25: 48}
_POINTS = 1
_IN_ROWS = 8, 11  # VTK's pixel and voxel, whose corners do not go round


def data_beside(path: Path) -> Path:
    """The HDF5 file that goes with `path`. XDMF could not refer to one with a colon in its name."""
    require("h5py", "io")
    return path.with_name(re.sub(r"[:\x00-\x1f]|^\s", "_", path.name) + ".h5")


def write(path: Path, scene: Scene) -> None:
    """Whole, or not at all."""
    root, heavy = Element("Xdmf", Version="3.0"), data_beside(path)
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="series",
        GridType="Collection",
        CollectionType="Temporal",
    )
    with atomic_pair(path, heavy) as (draft, data), require("h5py", "io").File(data, "w") as file:

        def stored(name: str, values: np.ndarray) -> Element:
            return _item(file.create_dataset(name, data=values), heavy.name)

        count = str(len(scene.mesh.types))
        topology = Element("Topology", TopologyType="Mixed", NumberOfElements=count)
        topology.append(stored("mesh/cells", _mixed(scene.mesh)))
        geometry = Element("Geometry", GeometryType="XYZ")
        geometry.append(stored("mesh/points", scene.points))
        centre = "Cell" if scene.on_cells else "Node"
        for step, (time, arrays) in enumerate(zip(scene.times.tolist(), scene.steps)):
            grid = SubElement(series, "Grid", Name=f"step {step}", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(time))
            grid.extend([topology, geometry])
            for index, (name, kind, values) in enumerate(_attributes(arrays)):
                attribute = SubElement(
                    grid, "Attribute", Name=name, AttributeType=kind, Center=centre
                )
                attribute.append(stored(f"field{index}/{step}", values))
        write_xml(root, draft)


def _attributes(arrays: Arrays) -> Iterator[tuple[str, str, np.ndarray]]:
    """XDMF has vectors and tensors of a few sizes. Any other array is written by components."""
    for name, values in arrays.items():
        if values.ndim == 1:
            yield name, "Scalar", values
        elif values.shape[1] in (2, 3, 9):
            yield name, "Tensor" if values.shape[1] == 9 else "Vector", values
        else:
            yield from ((f"{name}:{index}", "Scalar", x) for index, x in enumerate(values.T))


def _item(data_set: Any, file_name: str) -> Element:
    item = Element(
        "DataItem",
        Dimensions=" ".join(map(str, data_set.shape)),
        NumberType="Float" if data_set.dtype.kind == "f" else "Int",
        Precision=str(data_set.dtype.itemsize),
        Format="HDF",
    )
    item.text = f"{file_name}:{data_set.name}"
    return item


def _mixed(mesh: Mesh) -> np.ndarray:
    """For each cell its code, for some kinds the number of its nodes, and its nodes."""
    nodes, sizes, starts = (
        mesh.connectivity.astype(np.int64),
        np.diff(mesh.offsets),
        mesh.offsets[:-1],
    )
    place = np.arange(len(nodes)) - np.repeat(starts, sizes)
    third = np.flatnonzero(np.repeat(np.isin(mesh.types, _IN_ROWS), sizes) & (place % 4 == 2))
    nodes[third], nodes[third + 1] = nodes[third + 1], nodes[third]
    codes = np.array([_CODES.get(kind, _POINTS) for kind in range(256)])[mesh.types]
    used = np.stack([np.ones(len(codes), bool), np.isin(codes, list(VARIABLE_SIZE_CELLS))], axis=1)
    return np.insert(nodes, np.stack([starts, starts], 1)[used], np.stack([codes, sizes], 1)[used])
