"""Images, through imageio: one frame in each file, or the pages of a TIFF or GIF."""

from pathlib import Path

import numpy as np

from grassgeo._formats.contents import Contents, Format, Variable
from grassgeo._host.notices import require
from grassgeo._snapshots.geometry import Geometry


def open_image(path: Path) -> Contents:
    """The pixels (rows, columns), with a last axis for colours that differ."""
    imageio = require("imageio.v3", "io")
    # From its bytes, so that the content decides and no name is taken for an address.
    frames = np.stack(list(imageio.imiter(path.read_bytes(), plugin="pillow")))
    if frames.ndim == 4:
        frames = frames[..., : 3 if frames.shape[-1] > 2 else 1]  # without transparency
        frames = frames[..., 0] if np.all(frames == frames[..., :1]) else frames
    rows, columns = (np.arange(float(size)) for size in frames.shape[1:3])
    pixels = Geometry((columns[None], rows[::-1, None]), ("x (pixel)", "y (pixel)"), (0, 1))
    if len(frames) > 1:
        return Contents({"image": Variable(frames, time_axis=0, geometry=pixels)})
    return Contents({"image": Variable(frames[0], geometry=pixels)}, on_points=True)


IMAGE = Format(
    (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm"),
    open_image,
    rb"\x89PNG|II\*\x00|MM\x00\*|\xff\xd8\xff|GIF8[79]a",
)
