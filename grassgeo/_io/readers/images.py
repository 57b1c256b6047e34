"""Images, through imageio: one frame in each file, or the pages of a TIFF or GIF."""

from pathlib import Path

import numpy as np

from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._host.notices import require
from grassgeo._io.contents import Contents, Format, Variable


def open_image(path: Path) -> Contents:
    """One variable "image", (rows, columns), or (frames, rows, columns) if there are several.

    The colours are a further last axis, unless every pixel is grey.
    """
    imageio = require("imageio.v3", "io")
    # Given bytes, imageio judges the format by content and cannot take the name for a URL.
    frames = np.stack(list(imageio.imiter(path.read_bytes(), plugin="pillow")))
    if frames.ndim == 4:
        colours = 3 if frames.shape[-1] > 2 else 1
        frames = frames[..., :colours]  # without transparency
        if np.all(frames == frames[..., :1]):
            frames = frames[..., 0]
    rows, columns = (np.arange(float(size)) for size in frames.shape[1:3])
    # The first row is the top of the image, so y falls along the rows.
    pixels = Geometry((columns[None], rows[::-1, None]), ("x (pixel)", "y (pixel)"), (0, 1))
    if len(frames) > 1:
        return Contents({"image": Variable(frames, time_axis=0, geometry=pixels)})
    return Contents({"image": Variable(frames[0], geometry=pixels)}, on_points=True)


IMAGE = Format(
    (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm"),
    open_image,
    rb"\x89PNG|II\*\x00|MM\x00\*|\xff\xd8\xff|GIF8[79]a",
)
