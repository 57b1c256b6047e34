"""Which format a file has, with one kind of error for whatever goes wrong in opening it."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from grassgeo._formats.contents import NO_HINTS, Contents, Format, Hints
from grassgeo._formats.readers import (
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
from grassgeo._formats.tables import layouts as tables

_HEAD = 8192  # bytes in which a signature must show


def _open_listing(path: Path) -> Contents:
    return listings.open_listing(path, lambda file: open_file(file, Hints(in_series=True)))


LISTING = Format(listings.SUFFIXES, _open_listing, listings.SIGNATURE)
FORMATS = (
    numpy_files.NPY,
    numpy_files.NPZ,
    matlab.MATLAB,  # before HDF5, which its version 7.3 is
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
    tables.TABLE,
)


def format_of(path: Path) -> Format | None:
    """By its content, or else by its suffix."""
    if path.is_dir():
        if any((path / marker).exists() for marker in zarr_store.MARKERS):
            return zarr_store.ZARR
        return openfoam.CASE if openfoam.is_case(path) else None
    with open(path, "rb") as file:
        head = file.read(_HEAD)
    named = next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes), None)
    signed = (x for x in FORMATS if x.signature and re.match(x.signature, head, re.DOTALL))
    return next(signed, named)


def open_file(path: Path, hints: Hints = NO_HINTS) -> Contents:
    """What `path` holds. A file of no known format may still be a table."""
    with reading(path):
        kind = format_of(path)
        if kind is not None:
            return kind.open(path, hints) if kind.takes_hints else kind.open(path)
        try:
            return tables.open_table(path, hints)
        except ValueError as error:
            known = " ".join(kind.suffixes[0] for kind in FORMATS if kind.suffixes)
            raise ValueError(
                f"Its format is unknown: it is none of {known}. As a table: {error}"
            ) from None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Give any failure the name of the file. The libraries raise all kinds for a damaged one."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the name.")
    is_marker = path.suffix.lower() in openfoam.CASE.suffixes
    if path.is_file() and path.stat().st_size == 0 and not is_marker:
        raise ValueError(f"{path} is empty. Check that it was written or copied in full.")
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).strip()
        if cause.startswith("Cannot read"):
            raise
        if not (type(error) is ValueError and cause.endswith(".")):
            cause = f"It is damaged, or not what its name says ({cause or type(error).__name__})."
        raise ValueError(f"Cannot read {path}. {cause}") from error
