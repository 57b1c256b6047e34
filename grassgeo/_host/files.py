"""Write files atomically, so that a failure leaves the old contents, and recognise a model's."""

import contextlib
import os
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file beside `path`, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()  # write to a symbolic link's target, and keep the link
    check_writable(target)
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    # Made before anything is written to it, and never more readable than the file it replaces.
    mode = target.stat().st_mode & 0o777 | 0o600 if target.exists() else 0o666
    os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode))
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_pair(index: Path, data: Path) -> Iterator[tuple[Path, Path]]:
    """Yield temporary paths that replace both `index` and `data`, or neither if the block fails.

    `index` is a file that refers to the file or folder `data`, as an XDMF file does to its HDF5
    file. The block must create the second path itself.
    """
    staging = Path(tempfile.mkdtemp(prefix=".", dir=data.parent))
    new_data = staging / "new"
    old_data = staging / "old"
    is_data_replaced = False
    try:
        with atomic_path(index) as draft:
            yield draft, new_data
            if os.path.lexists(data):
                os.replace(data, old_data)
            os.replace(new_data, data)
            is_data_replaced = True
    except BaseException:
        if is_data_replaced:
            os.replace(data, new_data)
        if os.path.lexists(old_data):
            os.replace(old_data, data)  # if this fails too, the old data survives in `staging`
        shutil.rmtree(staging)
        raise
    shutil.rmtree(staging)


def check_writable(path: Path) -> None:
    """Raise unless a file can be created at `path`."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a folder or a device. Give the name of a file.")
    # A rename ignores write protection, and `os.access` does so for root: test the mode as well.
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(f"{path} is write-protected. Lift that, or choose another name.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} is not writable. Choose another.")


def is_model(file: str | os.PathLike[str]) -> bool:
    """Whether `file` is a zip archive with a model's version and header. Reads neither."""
    try:
        with zipfile.ZipFile(file) as archive:
            return {"format_version.npy", "header.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
