"""Write a ParaView collection: NAME.pvd, and a .vtu for each time in the folder NAME_vtu."""

import base64
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from grassgeo._formats.writers.scene import Scene, write_xml
from grassgeo._host.atomic import atomic_pair

_FILE = {"version": "1.0", "byte_order": "LittleEndian"}
_PACKING = {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}


def data_beside(path: Path) -> Path:
    """The folder that goes with `path`. Raises if replacing it would lose anything else."""
    folder = path.with_name(f"{path.stem}_vtu")
    if folder.exists() and not (
        folder.is_dir()
        and all(re.fullmatch(r"step_\d+\.vtu", x.name) and x.is_file() for x in folder.iterdir())
    ):
        raise FileExistsError(
            f"{folder} would be replaced, but it holds other files. Choose another name."
        )
    return folder


def write(path: Path, scene: Scene) -> None:
    """Whole, or not at all."""
    points, cells = Element("Points"), Element("Cells")
    points.append(_array("Points", scene.points))
    cells.append(_array("connectivity", scene.mesh.connectivity.astype(np.int64)))
    cells.append(_array("offsets", scene.mesh.offsets[1:].astype(np.int64)))
    cells.append(_array("types", scene.mesh.types.astype(np.uint8)))
    sizes = {"NumberOfPoints": str(len(scene.points)), "NumberOfCells": str(len(scene.mesh.types))}
    listing, folder = Element("VTKFile", _FILE, type="Collection"), data_beside(path)
    collection = SubElement(listing, "Collection")
    with atomic_pair(path, folder) as (draft, draft_folder):
        draft_folder.mkdir()
        for index, (time, arrays) in enumerate(zip(scene.times.tolist(), scene.steps)):
            root = Element("VTKFile", _FILE | _PACKING, type="UnstructuredGrid")
            piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", sizes)
            data = SubElement(piece, "CellData" if scene.on_cells else "PointData")
            data.extend([_array(name, values) for name, values in arrays.items()])
            piece.extend([points, cells])
            write_xml(root, draft_folder / (name := f"step_{index:05}.vtu"))
            SubElement(
                collection, "DataSet", timestep=repr(time), part="0", file=f"{folder.name}/{name}"
            )
        write_xml(listing, draft)


def _array(name: str, values: np.ndarray) -> Element:
    """One compressed block, after a header with the number of blocks and their sizes."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    array = Element("DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1:
        array.set("NumberOfComponents", str(values.shape[1]))
    array.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    return array
