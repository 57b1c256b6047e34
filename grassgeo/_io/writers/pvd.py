"""Write a ParaView collection: NAME.pvd, and a .vtu for each time in the folder NAME_vtu."""

import base64
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from grassgeo._host.files import atomic_pair
from grassgeo._io.writers.scene import Scene, write_xml

_FILE_ATTRIBUTES = {"version": "1.0", "byte_order": "LittleEndian"}
_COMPRESSION_ATTRIBUTES = {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}


def data_beside(path: Path) -> Path:
    """The folder for the .vtu files of `path`. Raises if it exists and holds anything else."""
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
    """Write `scene` to the .pvd file `path` and its folder. A failure leaves both unchanged."""
    points = Element("Points")
    points.append(_data_array("Points", scene.points))
    cells = Element("Cells")
    cells.append(_data_array("connectivity", scene.mesh.connectivity.astype(np.int64)))
    cells.append(_data_array("offsets", scene.mesh.offsets[1:].astype(np.int64)))
    cells.append(_data_array("types", scene.mesh.types.astype(np.uint8)))
    sizes = {"NumberOfPoints": str(len(scene.points)), "NumberOfCells": str(len(scene.mesh.types))}
    folder = data_beside(path)
    listing = Element("VTKFile", _FILE_ATTRIBUTES, type="Collection")
    collection = SubElement(listing, "Collection")
    with atomic_pair(path, folder) as (draft, draft_folder):
        draft_folder.mkdir()
        for index, (time, arrays) in enumerate(zip(scene.times.tolist(), scene.steps)):
            root = Element(
                "VTKFile", _FILE_ATTRIBUTES | _COMPRESSION_ATTRIBUTES, type="UnstructuredGrid"
            )
            piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", sizes)
            data = SubElement(piece, "CellData" if scene.on_cells else "PointData")
            data.extend([_data_array(name, values) for name, values in arrays.items()])
            piece.extend([points, cells])
            name = f"step_{index:05}.vtu"
            write_xml(root, draft_folder / name)
            SubElement(
                collection, "DataSet", timestep=repr(time), part="0", file=f"{folder.name}/{name}"
            )
        write_xml(listing, draft)


def _data_array(name: str, values: np.ndarray) -> Element:
    """A VTK DataArray element that holds `values` as one zlib block, in base64."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    packed = zlib.compress(raw, level=1)  # higher levels are slower and gain little on floats
    # The number of blocks, the size of a block and of the last block, and the compressed size.
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    array = Element("DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1:
        array.set("NumberOfComponents", str(values.shape[1]))
    array.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    return array
