"""The list of formats: recognise a file's format, open the file, and name it in any error."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from grassgeo._host.notices import ChoiceNeeded, Unreadable
from grassgeo._io.contents import NO_HINTS, Contents, Format, Hints
from grassgeo._io.readers import (
    hdf5,
    images,
    listings,
    matlab,
    netcdf,
    numpy_files,
    openfoam,
    tecplot,
    vtk,
    xdmf,
    zarr_store,
)
from grassgeo._io.tables.layouts import TABLE, open_table
from grassgeo._io.tables.parsing import NoRows

# How much of a file is searched for a signature. Tecplot's first ZONE may follow a long header.
_SIGNATURE_BYTES = 8192


def _open_listing(path: Path) -> Contents:
    """Open a list of files, such as a .pvd, whose entries may have any format."""
    return listings.open_listing(path, lambda file: open_file(file, Hints(one_snapshot=True)))


LISTING = Format(
    listings.SUFFIXES, _open_listing, listings.SIGNATURE, sources=listings.listed_files
)
# The first format that matches is taken.
FORMATS = (
    numpy_files.NPY,
    numpy_files.NPZ,
    matlab.MATLAB,  # before HDF5, since a MATLAB 7.3 file is also an HDF5 file
    hdf5.HDF5,
    netcdf.NETCDF,
    zarr_store.ZARR,
    LISTING,
    vtk.VTK,
    xdmf.XDMF,
    openfoam.CASE,
    openfoam.PROBES,
    openfoam.SETS,
    tecplot.TECPLOT,
    images.IMAGE,
    TABLE,
)


def format_of(path: Path) -> Format | None:
    """The format of `path`, judged by its first bytes or else by its suffix. None if unknown."""
    if path.is_dir():
        if any((path / marker).exists() for marker in zarr_store.MARKERS):
            return zarr_store.ZARR
        return openfoam.CASE if openfoam.is_case(path) else None
    with open(path, "rb") as file:
        head = file.read(_SIGNATURE_BYTES)
    for kind in FORMATS:
        if kind.signature and re.match(kind.signature, head, re.DOTALL):
            return kind
    return next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes), None)


def open_file(path: Path, hints: Hints = NO_HINTS) -> Contents:
    """What `path` holds. A file of no known format may still be a table."""
    with reading(path):
        kind = format_of(path)
        if kind is not None:
            return kind.open(path, hints) if kind.takes_hints else kind.open(path)
        try:
            return open_table(path, hints)
        except ValueError as error:
            known = " ".join(kind.suffixes[0] for kind in FORMATS if kind.suffixes)
            raise ValueError(
                f"Its format is unknown: it is none of {known}. As a table: {error}"
            ) from error


def files_behind(paths: Iterable[Path]) -> list[Path]:
    """`paths`, and all files that their readers may open because of them, directly or not."""
    found = dict.fromkeys(paths)
    waiting = list(found)
    while waiting:
        path = waiting.pop()
        # What cannot be read is reported when it is read.
        with contextlib.suppress(OSError, ValueError), reading(path):
            kind = format_of(path)
            for source in map(Path.resolve, kind.sources(path) if kind and kind.sources else ()):
                if source not in found:
                    found[source] = None
                    waiting.append(source)
    return list(found)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """A block that reads `path`, in which a failure becomes `ValueError("Cannot read PATH. ...")`.

    Libraries raise many kinds of exception for a damaged file. A missing package, lack of memory
    or permission, and a warning turned error pass unchanged. A missing or empty file raises before
    the block runs.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the name.")
    is_marker = path.suffix.lower() in openfoam.CASE.suffixes  # a .foam file is usually empty
    if path.is_file() and path.stat().st_size == 0 and not is_marker:
        raise ValueError(f"{path} is empty. Check that it was written or copied in full.")
    try:
        yield
    except (ImportError, MemoryError, PermissionError, Warning, Unreadable):
        raise
    except Exception as error:
        cause = str(error).strip()
        if isinstance(error, ChoiceNeeded):
            raise ChoiceNeeded(f"Cannot read {path}. {cause}") from None
        # The readers' own errors are whole sentences, which already say what is wrong.
        is_explained = type(error) in (ValueError, NoRows) and cause.endswith(".")
        if not is_explained:
            cause = f"It is damaged, or not what its name says ({cause or type(error).__name__})."
        raise Unreadable(f"Cannot read {path}. {cause}") from error
