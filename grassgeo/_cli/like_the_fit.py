"""Read snapshots as the model's own were read."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from grassgeo._cli import arguments
from grassgeo._formats.contents import Contents
from grassgeo._formats.filenames import expand
from grassgeo._formats.infer.time_axis import TimeOptions
from grassgeo._formats.infer.variables import fields_in, snapshots_in_file
from grassgeo._formats.read import first_contents
from grassgeo._host.arrays import TimesLike
from grassgeo._host.notices import warn
from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._snapshots.containers import Snapshots
from grassgeo._snapshots.lazy import fetch
from grassgeo._snapshots.units import converted


def read_like_the_fit(given: dict[str, Any], model: DynamicBasis) -> Snapshots:
    """Read with the fit's variables and time axis, where the options leave them open."""
    found = _read(*_with_variables(given, model), model)
    if found.times is None:
        _check_numbering(model, found.values.shape[-1])
    return arguments.numbered(found)


def read_first(given: dict[str, Any], model: DynamicBasis) -> tuple[Snapshots, TimesLike]:
    """The one snapshot of a file, or the earliest of several, and its time if that is stated."""
    (given, held), field = _with_variables(given, model), core_of(model).encoding.field_shape
    names = given["variables"] or fields_in(held, 1)
    found = None
    with contextlib.suppress(ValueError):
        found = snapshots_in_file(
            held, given["files"][0], names, TimeOptions(None, None), in_series=True
        ).finished()
    is_one = found is not None and math.prod(found.values.shape) == math.prod(field)
    if found is None or not is_one or len(expand(given["files"], names)) > 1:
        found = _read(given, held, model)
    elif found.values.shape[:-1] != field and _long(found.values.shape) in (
        _long(field),
        [math.prod(field)],
    ):
        found = dataclasses.replace(found, values=fetch(found.values).reshape(*field, 1))
    if found.times is None:
        return dataclasses.replace(found, values=np.asarray(found.values[..., :1])), None
    index = int(np.argmin(found.times))
    time = converted(found.times, found._time_units, core_of(model).layout.time_units)[index]
    return dataclasses.replace(
        found, values=np.asarray(found.values[..., index : index + 1]), times=None
    ), time


def _long(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size > 1]


def _with_variables(given: dict[str, Any], model: DynamicBasis) -> tuple[dict[str, Any], Contents]:
    variables = core_of(model).layout.variables
    held = first_contents(expand(given["files"], given["variables"] or variables))
    with contextlib.suppress(ValueError):  # another file may have other names
        if not given["variables"] and all(held.resolve(name, "") for name in variables):
            given = given | {"variables": list(variables)}
    return given, held


def _read(given: dict[str, Any], held: Contents, model: DynamicBasis) -> Snapshots:
    layout, field = core_of(model).layout, core_of(model).encoding.field_shape
    attempts = [given]
    says_where = any(item.time_axis is not None for item in held.variables.values())
    if given["time_axis"] is None and not says_where and layout.file_has_time_first:
        attempts.insert(0, given | {"time_axis": "0"})
    for attempt in attempts:
        with contextlib.suppress(*[ValueError] * (attempt is not given)):
            found = arguments.snapshots_from(attempt)
            if found.values.shape[:-1] == (math.prod(field),) != field:
                found = arguments.reshaped(found, field)
            if found.values.shape[:-1] == field:
                break
    return found


def _check_numbering(model: DynamicBasis, count: int) -> None:
    """Snapshots without times are numbered from 0, which may not be the model's clock."""
    origin, span = core_of(model).window.origin, core_of(model).window.span
    from_zero = origin.dtype.kind in "fi" and origin == 0 and not core_of(model).window.calendar
    held_out = model.report.holdout_error is not None  # the last snapshot may be past the window
    if from_zero and span in (count - 1, count - 1 - held_out):
        return
    if not from_zero or origin.dtype.kind != "i":
        raise ValueError("These snapshots carry no times, but the fit's did. Give --times.")
    warn(
        f"These {count} snapshots carry no times, so they are numbered from 0, and the fit ran to "
        f"{span:g}. If they do not begin where it did, give --times."
    )
