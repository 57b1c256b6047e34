"""Tell a saved model from other archives, which both its loader and the readers must."""

import os
import zipfile


def is_model(file: str | os.PathLike[str]) -> bool:
    """Whether `file` presents itself as a model."""
    try:
        with zipfile.ZipFile(file) as archive:
            return {"format_version.npy", "header.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
