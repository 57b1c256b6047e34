"""Write a file so that its name only ever holds the old contents or the whole of the new."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A name to write to, beside `path`, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()  # through a link, not over it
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
    """The same for a file and the file or folder beside it that it refers to: both, or neither."""
    holder = Path(tempfile.mkdtemp(prefix=".", dir=data.parent))
    new, old, is_moved = holder / "new", holder / "old", False
    try:
        with atomic_path(index) as draft:
            yield draft, new
            if os.path.lexists(data):
                os.replace(data, old)
            os.replace(new, data)
            is_moved = True
    except BaseException:
        if is_moved:
            os.replace(data, new)
        if os.path.lexists(old):
            os.replace(old, data)  # if even this fails, the holder stays
        shutil.rmtree(holder)
        raise
    shutil.rmtree(holder)


def check_writable(path: Path) -> None:
    """Raise unless a file can be created at `path`."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a folder or a device. Give the name of a file.")
    # A rename would ignore the protection, and so would the system for its administrator.
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(f"{path} is write-protected. Lift that, or choose another name.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} is not writable. Choose another.")
