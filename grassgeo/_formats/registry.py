"""Which reader opens which file, with one kind of error for whatever goes wrong in them."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from grassgeo._formats import arrays, meshes, tables
from grassgeo._formats.contents import Contents

TABLES = ".csv", ".tsv", ".txt", ".dat"
MESHES = ".vtu", ".vtk", ".vtp", ".vti", ".vtr", ".vts", ".pvtu", ".vtm"
OPENERS: dict[str, Callable[[Path], Contents]] = {
    ".npy": arrays.open_npy,
    ".npz": arrays.open_npz,
    ".mat": arrays.open_matlab,
    ".zarr": arrays.open_zarr,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), arrays.open_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), arrays.open_netcdf),
    **dict.fromkeys(TABLES, tables.open_matrix),
    **dict.fromkeys(MESHES, meshes.open_mesh),
}


def kind_of(path: Path) -> str:
    """The suffix that says how to read `path`."""
    markers = "zarr.json", ".zgroup", ".zarray"
    if path.is_dir() and any((path / marker).exists() for marker in markers):
        return ".zarr"
    return path.suffix.lower()


def open_file(path: Path, *, one_snapshot: bool = False) -> Contents:
    """What `path` holds. `one_snapshot` says that it belongs to a series."""
    kind = kind_of(path)
    with reading(path):
        if kind in (".xdmf", ".xmf"):
            beside = [file.name for file in sorted(path.parent.glob("*.h5"))[:3]]
            raise ValueError(
                "XDMF only describes data kept elsewhere. Read the HDF5 file beside it"
                + (f" ({', '.join(beside)})." if beside else ".")
            )
        if kind not in OPENERS:
            raise ValueError(f"Its format is unknown. The known ones are {' '.join(OPENERS)} .pvd.")
        opener = tables.open_columns if one_snapshot and kind in TABLES else OPENERS[kind]
        return opener(path)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Give any failure the name of the file. The libraries raise all kinds for a damaged one."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the name.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty. Check that it was written or copied in full.")
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).strip()
        if not (type(error) is ValueError and cause.endswith(".")):
            cause = f"It is damaged, or not what its name says ({cause or type(error).__name__})."
        raise ValueError(f"Cannot read {path}. {cause}") from error
