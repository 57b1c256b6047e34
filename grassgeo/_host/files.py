"""Write files atomically, so that a failure leaves the old contents, and recognise a model's.

A file is written to a hidden draft by its target, .NAME.draft-XXXXXXXX.SUFFIX, and then renamed.
"""

import contextlib
import contextvars
import itertools
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path

from grassgeo._host.notices import warn

# Within `keeping_existing_files`: where each result went whose target was taken.
_diverted: contextvars.ContextVar[dict[Path, Path]] = contextvars.ContextVar("diverted")


@contextlib.contextmanager
def keeping_existing_files() -> Iterator[None]:
    """A block in which a result whose target exists gets another name, with a warning."""
    token = _diverted.set({})
    try:
        yield
    finally:
        _diverted.reset(token)


def written_to(path: Path) -> Path:
    """Where the result for `path` is."""
    return _diverted.get({}).get(path.resolve(), path)


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file beside `path`, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()  # write to a symbolic link's target, and keep the link
    with _draft_for(target) as draft:
        yield draft
        if _must_stay(target):
            target = _divert(target, _free_name(target))
        _replace(target, draft)


@contextlib.contextmanager
def atomic_pair(index: Path, data: Path) -> Iterator[tuple[Path, Path]]:
    """Yield temporary paths that replace both `index` and `data`, or neither if the block fails.

    `index` is a file that refers to the file or folder `data`, as an XDMF file does to its HDF5
    file. The block must create the second path itself.
    """
    index = index.resolve()
    (staging := _draft_name(data)).mkdir()
    new_data = staging / "new"
    old_data = staging / "old"
    is_data_replaced = False
    try:
        with _draft_for(index) as draft:
            yield draft, new_data
            if _must_stay(index) or _must_stay(data):  # they refer to each other, so keep the names
                (folder := _free_name(index.with_suffix(""))).mkdir()
                index, data = _divert(index, folder / index.name), folder / data.name
            if os.path.lexists(data):
                os.replace(data, old_data)
            os.replace(new_data, data)
            is_data_replaced = True
            _replace(index, draft)
    except BaseException:
        if is_data_replaced:
            os.replace(data, new_data)
        if os.path.lexists(old_data):
            os.replace(old_data, data)  # if this fails too, the old data survives in `staging`
        shutil.rmtree(staging)
        raise
    shutil.rmtree(staging)


@contextlib.contextmanager
def _draft_for(target: Path) -> Iterator[Path]:
    """Yield an empty draft, which is never more readable than `target`, and remove what is left."""
    is_replaced = target.exists() and not _must_stay(target)
    check_writable(target if is_replaced else _free_name(target))
    draft = _draft_name(target)
    mode = target.stat().st_mode & 0o777 | 0o600 if is_replaced else 0o666
    try:
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode))
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _draft_name(target: Path) -> Path:
    # 50 letters leave room in a name of 255 bytes.
    return target.with_name(f".{target.name[:50]}.draft-{uuid.uuid4().hex[:8]}{target.suffix}")


def _replace(target: Path, draft: Path) -> None:
    with open(draft, "r+b") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target)


def _must_stay(path: Path) -> bool:
    """Whether something is at `path` that may not be replaced. An empty folder holds nothing."""
    is_there = any(path.iterdir()) if path.is_dir() else path.exists()
    return is_there and _diverted.get(None) is not None


def _free_name(path: Path) -> Path:
    """The first of NAME-1.SUFFIX, NAME-2.SUFFIX, ... that does not exist."""
    names = (path.with_stem(f"{path.stem[:200]}-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _divert(target: Path, other: Path) -> Path:
    warn(f"{target} has appeared in the meantime, and is kept. The result is in {other}.")
    _diverted.get()[target] = other
    return other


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
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False
