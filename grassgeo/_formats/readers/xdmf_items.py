"""The XML of an XDMF file: its inclusions, and the arrays that its data items point at."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from grassgeo._formats.decoding.hdf5_values import values_of
from grassgeo._host.arrays import Box, Sliceable
from grassgeo._host.notices import require
from grassgeo._snapshots.lazy import LazyArray, fetch

_KINDS = {"float": "f4", "int": "i4", "uint": "u4", "char": "i1", "uchar": "u1"}
_DEEPEST_INCLUSION = 8  # a file that includes itself must not go on for ever


class Document:
    """One XDMF file, with everything that it includes put in place."""

    def __init__(self, path: Path, depth: int = 0) -> None:
        self.folder, self.root = path.parent, ElementTree.parse(path).getroot()
        self.included: list[Path] = []
        self._found: dict[str, list[Element]] = {}
        if depth > _DEEPEST_INCLUSION:
            raise ValueError("It includes itself.")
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
        if not element.tag.endswith("include"):
            return [element]
        source = self
        if href := element.get("href"):
            source = Document(self.folder / href, depth + 1)
            self.included += [self.folder / href, *source.included]
        return source.select(element.get("xpointer", "element(/1)"))

    def select(self, pointer: str) -> list[Element]:
        """The elements at an XPointer or a plain XPath."""
        if pointer not in self._found:
            self._found[pointer] = self._search(pointer)
        if not self._found[pointer]:
            raise ValueError(f"It refers to {pointer}, which is not in it.")
        return self._found[pointer]

    def _search(self, pointer: str) -> list[Element]:
        if steps := re.fullmatch(r"element\(/1((?:/\d+)*)\)", pointer):
            element = self.root
            for number in steps[1].split("/")[1:]:
                element = element[int(number) - 1]
            return [element]
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip())
        tags = re.findall(r"self::(\w+)", path)
        above = Element("document")
        above.append(self.root)
        found = above.findall("." + re.sub(r"\[self::[^\]]*\]", "", path))
        return [element for element in found if not tags or element.tag in tags]

    def array(self, item: Element) -> Sliceable:
        """What a data item stands for. Heavy data stays on disk."""
        item = self._referred(item)
        text, kind = (item.text or "").strip(), _lower(item, "ItemType", "Type")
        shape = tuple(int(size) for size in item.get("Dimensions", "").split())
        inner = item.findall("DataItem")
        if kind == "hyperslab":
            slab = fetch(self.array(inner[0])).astype(int).reshape(3, -1)
            return _slab(self.array(inner[1]), slab, shape)
        if kind == "function":
            if not re.fullmatch(r"JOIN\([\s$\d,]*\)", item.get("Function", "").strip()):
                raise NotImplementedError
            parts = [inner[int(number)] for number in re.findall(r"\d+", item.attrib["Function"])]
            return _reshaped(np.stack([fetch(self.array(part)) for part in parts], -1), shape)
        number = _KINDS.get(_lower(item, "NumberType", "DataType"), "f4")
        if _lower(item, "Format") == "hdf":
            return _from_hdf5(item, shape)
        if _lower(item, "Format") == "binary":
            order = ">" if _lower(item, "Endian") == "big" else "<"
            dtype = np.dtype(f"{order}{number[0]}{item.get('Precision', number[1])}")
            return np.memmap(file_of(item), dtype, "r", int(item.get("Seek", 0)), shape)
        return _reshaped(np.array(text.split(), float), shape)

    def _referred(self, item: Element) -> Element:
        pointer = item.get("Reference")
        if pointer is None:
            return item
        return self.select((item.text or "") if pointer == "XML" else pointer)[0]


def file_of(item: Element) -> Path:
    """The file that holds an item's heavy data."""
    text = (item.text or "").strip()
    name = text if _lower(item, "Format") == "binary" else text.partition("|")[0].rpartition(":")[0]
    return Path(item.attrib["folder"]) / name


def data_set_of(item: Element) -> str:
    """The path of an item's data within its HDF5 file."""
    return (item.text or "").strip().partition("|")[0].rpartition(":")[2].lstrip("/")


def is_heavy(item: Element) -> bool:
    """Whether an item's data is in another file."""
    return _lower(item, "Format") in ("hdf", "binary") and item.get("Reference") is None


def _from_hdf5(item: Element, shape: tuple[int, ...]) -> Sliceable:
    path, name = file_of(item), data_set_of(item)
    if not path.exists():
        raise ValueError(f"Its data should be in {path}, which is missing. Put it back.")
    file = require("h5py", "io").File(path, "r")
    if name not in file:
        raise ValueError(
            f"It points at {name}, which {path} does not hold. The run may have been cut short."
        )
    array = values_of(file[name])
    if slab := (item.text or "").partition("|")[2]:  # start:stride:count:shape, from OpenGeoSys
        return _slab(array, np.array([part.split() for part in slab.split(":")[:3]], int), shape)
    return _reshaped(array, shape)


def _slab(array: Sliceable, slab: np.ndarray, shape: tuple[int, ...]) -> Sliceable:
    start, stride, count = slab.tolist()

    def read(box: Box) -> np.ndarray:
        cuts = zip(start, stride, box)
        return fetch(array, tuple(slice(a + s * x.start, a + s * x.stop, s) for a, s, x in cuts))

    return _reshaped(LazyArray(read, count, array.dtype, count, range(len(count), 0, -1)), shape)


def _reshaped(array: Sliceable, shape: tuple[int, ...]) -> Sliceable:
    if tuple(array.shape) == shape or math.prod(array.shape) != math.prod(shape) or not shape:
        return array
    strides = range(len(shape), 0, -1)
    return LazyArray(
        lambda box: fetch(array).reshape(shape)[box], shape, array.dtype, shape, strides
    )


def _lower(element: Element, *keys: str) -> str:
    return next((element.attrib[key].lower() for key in keys if key in element.attrib), "")
