"""Recognise a saved model. The model's loader and the readers of data both need to."""

import os
import zipfile


def is_model(file: str | os.PathLike[str]) -> bool:
    """Whether `file` is a zip archive with a model's version and header. Reads neither."""
    try:
        with zipfile.ZipFile(file) as archive:
            return {"format_version.npy", "header.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
