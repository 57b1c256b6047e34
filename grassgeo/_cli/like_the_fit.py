"""Read snapshots for `compress` as the model's own were read."""

import contextlib
import math
from typing import Any

from grassgeo._cli import options as opt
from grassgeo._formats.paths import expand
from grassgeo._formats.read import first_contents
from grassgeo._host.notices import warn
from grassgeo._model.basis import DynamicBasis
from grassgeo._snapshots.containers import Snapshots


def read_like_the_fit(given: dict[str, Any], model: DynamicBasis) -> Snapshots:
    """Read with the fit's variables and time axis, where the options leave them open."""
    layout, field = model._layout, model.reference.shape
    paths = expand(given["files"], given["variables"] or layout.variables)
    held = first_contents(paths)
    with contextlib.suppress(ValueError):  # another file may have other names
        if not given["variables"] and all(held.resolve(name, "") for name in layout.variables):
            given = given | {"variables": list(layout.variables)}
    attempts = [given]
    says_where = any(item.time_axis is not None for item in held.variables.values())
    if given["time_axis"] is None and not says_where and layout.file_has_time_first:
        attempts.insert(0, given | {"time_axis": "0"})
    for attempt in attempts:
        with contextlib.suppress(*[ValueError] * (attempt is not given)):
            found = opt.snapshots_from(attempt)
            if found.values.shape[:-1] == (math.prod(field),) != field:
                found = opt.reshaped(found, field)
            if found.values.shape[:-1] == field:
                break
    if found.times is None:
        _check_numbering(model, found.values.shape[-1])
    return opt.numbered(found)


def _check_numbering(model: DynamicBasis, count: int) -> None:
    """Snapshots without times are numbered from 0, which may not be the model's clock."""
    origin, span = model._window.origin, model._window.span
    from_zero = origin.dtype.kind in "fi" and origin == 0 and not model._window.calendar
    held_out = model.report.holdout_error is not None  # the last snapshot may be past the window
    if from_zero and span in (count - 1, count - 1 - held_out):
        return
    if not from_zero or origin.dtype.kind != "i":
        raise ValueError("These snapshots carry no times, but the fit's did. Give --times.")
    warn(
        f"These {count} snapshots carry no times, so they are numbered from 0, and the fit ran to "
        f"{span:g}. If they do not begin where it did, give --times."
    )
