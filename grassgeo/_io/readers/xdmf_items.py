"""The XML of an XDMF file: its inclusions, and the arrays that its DataItem elements stand for.

XDMF calls data "heavy" if it is in an HDF5 or binary file, and not in the XML itself.
"""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from grassgeo._data.snapshots.lazy import LazyArray, fetch
from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.notices import require
from grassgeo._io.decoding.hdf5_values import values_of

# NumPy's letter and the default size in bytes for each NumberType.
_NUMBER_TYPES = {
    "float": ("f", 4),
    "int": ("i", 4),
    "uint": ("u", 4),
    "char": ("i", 1),
    "uchar": ("u", 1),
}
_MAX_INCLUSION_DEPTH = 8  # deeper nesting is taken for a file that includes itself


class Document:
    """One XDMF file, with each XInclude element replaced by what it includes.

    Attributes:
        folder: the folder of the file, to which its references are relative.
        root: the root element.
        included: the other XML files that it includes, directly or not.
    """

    def __init__(self, path: Path, depth: int = 0) -> None:
        self.folder = path.parent
        self.root = ElementTree.parse(path).getroot()
        self.included: list[Path] = []
        self._selections: dict[str, list[Element]] = {}
        if depth > _MAX_INCLUSION_DEPTH:
            raise ValueError("It includes itself.")
        # An item keeps its own folder, since a file in another folder may include it.
        for item in self.root.iter("DataItem"):
            item.set("folder", str(path.parent.absolute()))
        # All are looked up first, since pointers count the children as they were written.
        replaced = [
            (parent, [new for child in parent for new in self._in_place_of(child, depth)])
            for parent in self.root.iter()
            if any(child.tag.endswith("include") for child in parent)
        ]
        for parent, children in replaced:
            parent[:] = children

    def _in_place_of(self, element: Element, depth: int) -> list[Element]:
        """The elements that `element` includes, or `element` itself if it is no inclusion."""
        if not element.tag.endswith("include"):
            return [element]
        source = self
        if href := element.get("href"):
            source = Document(self.folder / href, depth + 1)
            self.included += [self.folder / href, *source.included]
        return source.select(element.get("xpointer", "element(/1)"))

    def select(self, pointer: str) -> list[Element]:
        """The elements at an XPointer or a plain XPath. Raises if there are none."""
        if pointer not in self._selections:
            self._selections[pointer] = self._search(pointer)
        if not self._selections[pointer]:
            raise ValueError(f"It refers to {pointer}, which is not in it.")
        return self._selections[pointer]

    def _search(self, pointer: str) -> list[Element]:
        """The elements at `element(/1/2/3)`, which counts children from 1, or at an XPath."""
        if steps := re.fullmatch(r"element\(/1((?:/\d+)*)\)", pointer):
            element = self.root
            for number in steps[1].split("/")[1:]:
                element = element[int(number) - 1]
            return [element]
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip())
        # ElementTree knows neither [self::A or self::B] nor absolute paths. So the tags are
        # filtered here, and the search starts from a parent of the root.
        tags = re.findall(r"self::(\w+)", path)
        parent = Element("document")
        parent.append(self.root)
        found = parent.findall("." + re.sub(r"\[self::[^\]]*\]", "", path))
        return [element for element in found if not tags or element.tag in tags]

    def array(self, item: Element) -> Sliceable:
        """The array that a DataItem stands for. Heavy data stays on disk.

        Raises NotImplementedError for a function other than a plain JOIN of its items.
        """
        item = self._dereferenced(item)
        text = (item.text or "").strip()
        kind = _lowercase_attribute(item, "ItemType", "Type")
        shape = tuple(int(size) for size in item.get("Dimensions", "").split())
        inner = item.findall("DataItem")
        if kind == "hyperslab":
            slab = fetch(self.array(inner[0])).astype(int).reshape(3, -1)
            return _hyperslab(self.array(inner[1]), slab, shape)
        if kind == "function":
            if not re.fullmatch(r"JOIN\([\s$\d,]*\)", item.get("Function", "").strip()):
                raise NotImplementedError
            parts = [inner[int(number)] for number in re.findall(r"\d+", item.attrib["Function"])]
            return _reshaped(np.stack([fetch(self.array(part)) for part in parts], -1), shape)
        number_type = _lowercase_attribute(item, "NumberType", "DataType")
        if _lowercase_attribute(item, "Format") == "hdf":
            return _from_hdf5(item, shape)
        if _lowercase_attribute(item, "Format") == "binary":
            order = ">" if _lowercase_attribute(item, "Endian") == "big" else "<"
            letter, default_size = _NUMBER_TYPES.get(number_type, _NUMBER_TYPES["float"])
            dtype = np.dtype(f"{order}{letter}{item.get('Precision', default_size)}")
            return np.memmap(file_of(item), dtype, "r", int(item.get("Seek", 0)), shape)
        return _reshaped(np.array(text.split(), float), shape)

    def _dereferenced(self, item: Element) -> Element:
        """The DataItem that `item` refers to, or `item` itself if it is no reference."""
        pointer = item.get("Reference")
        if pointer is None:
            return item
        return self.select((item.text or "") if pointer == "XML" else pointer)[0]


def file_of(item: Element) -> Path:
    """The file with an item's heavy data. The item's text is FILE, or for HDF5 FILE:DATA_SET."""
    name = (item.text or "").strip()
    if _lowercase_attribute(item, "Format") != "binary":
        name = name.partition("|")[0].rpartition(":")[0]
    return Path(item.attrib["folder"]) / name


def data_set_of(item: Element) -> str:
    """The path of an item's data within its HDF5 file."""
    return (item.text or "").strip().partition("|")[0].rpartition(":")[2].lstrip("/")


def is_heavy(item: Element) -> bool:
    """Whether an item's data is in another file."""
    return (
        _lowercase_attribute(item, "Format") in ("hdf", "binary") and item.get("Reference") is None
    )


def _from_hdf5(item: Element, shape: tuple[int, ...]) -> Sliceable:
    """The HDF5 data set that `item` points at, as a lazy array of `shape`."""
    path = file_of(item)
    name = data_set_of(item)
    if not path.exists():
        raise ValueError(f"Its data should be in {path}, which is missing. Put it back.")
    with require("h5py", "io").File(path, "r") as file:
        if name not in file:
            raise ValueError(
                f"It points at {name}, which {path} does not hold. The run may have been cut short."
            )
        array = values_of(file[name])
    # OpenGeoSys appends a selection, as in FILE:DATA_SET|start:stride:count:shape.
    if selection := (item.text or "").partition("|")[2]:
        slab = np.array([part.split() for part in selection.split(":")[:3]], int)
        return _hyperslab(array, slab, shape)
    return _reshaped(array, shape)


def _hyperslab(array: Sliceable, slab: np.ndarray, shape: tuple[int, ...]) -> Sliceable:
    """A lazy selection from `array`, in `shape`. `slab` (3, ndim) holds starts, strides, counts."""
    starts, strides, counts = slab.tolist()

    def read(box: Box) -> np.ndarray:
        slices = tuple(
            slice(start + stride * part.start, start + stride * part.stop, stride)
            for start, stride, part in zip(starts, strides, box)
        )
        return fetch(array, slices)

    return _reshaped(LazyArray(read, counts, array.dtype, chunks=counts), shape)


def _reshaped(array: Sliceable, shape: tuple[int, ...]) -> Sliceable:
    """`array` lazily reshaped to `shape`, or unchanged if that is empty or has another size."""
    if tuple(array.shape) == shape or math.prod(array.shape) != math.prod(shape) or not shape:
        return array
    return LazyArray(lambda box: fetch(array).reshape(shape)[box], shape, array.dtype, chunks=shape)


def _lowercase_attribute(element: Element, *keys: str) -> str:
    """The first of the attributes `keys` that `element` has, in lower case, or ""."""
    return next((element.attrib[key].lower() for key in keys if key in element.attrib), "")
