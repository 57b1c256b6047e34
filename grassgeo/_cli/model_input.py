"""Read snapshots for a saved model, in the way that its training snapshots were read.

The model remembers the names of its variables, the shape of its field and whether time came first
in its file. These decide whatever the command's options leave open.
"""

import contextlib
import dataclasses
import math

import numpy as np

from grassgeo._cli.arguments import read_runs, with_default_times, with_field_shape
from grassgeo._cli.options import Source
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


def read_for_model(source: Source, model: DynamicBasis) -> Snapshots:
    """The snapshots of `source`. If they carry no times, they are numbered from 0."""
    source, contents = _with_model_variables(source, model)
    snapshots = _read_series(source, contents, model)
    if snapshots.times is None:
        _check_default_times(model, snapshots.values.shape[-1])
    return with_default_times(snapshots)


def read_first_state(source: Source, model: DynamicBasis) -> tuple[Snapshots, TimesLike]:
    """The only or the earliest snapshot of `source`, and its time.

    The snapshot has a time axis of length 1 and carries no times. The time is in the model's
    units, or None if the file states none.
    """
    core = core_of(model)
    source, contents = _with_model_variables(source, model)
    snapshots = _read_single_field(source, contents, core.encoding.field_shape)
    if snapshots is None:
        snapshots = _read_series(source, contents, model)
    index = 0
    time = None
    if snapshots.times is not None:
        index = int(np.argmin(snapshots.times))
        time = converted(snapshots.times, snapshots._time_units, core.layout.time_units)[index]
    values = np.asarray(snapshots.values[..., index : index + 1])
    return dataclasses.replace(snapshots, values=values, times=None), time


def _with_model_variables(source: Source, model: DynamicBasis) -> tuple[Source, Contents]:
    """`source` with the model's variables if it names none, and the contents of its first file."""
    variables = core_of(model).layout.variables
    contents = first_contents(expand(source.files, source.variables or variables))
    with contextlib.suppress(ValueError):  # this file may use other names than the fitted one
        if not source.variables and all(contents.resolve(name, "") for name in variables):
            source = dataclasses.replace(source, variables=list(variables))
    return source, contents


def _read_single_field(
    source: Source, contents: Contents, field_shape: tuple[int, ...]
) -> Snapshots | None:
    """`source` as one snapshot, or None unless it is one file with as many values as one field."""
    names = source.variables or fields_in(contents, 1)
    try:
        # Unlike a file on its own, one in a series need not have a time axis.
        snapshot = snapshots_in_file(
            contents, source.files[0], names, TimeOptions(None, None), one_snapshot=True
        ).to_snapshots()
    except ValueError:
        return None
    shape = snapshot.values.shape
    size = math.prod(field_shape)
    if math.prod(shape) != size or len(expand(source.files, names)) > 1:
        return None
    # A flat field, or one that differs only by axes of length 1, can be reshaped without doubt.
    if shape[:-1] != field_shape and _squeezed(shape) in (_squeezed(field_shape), [size]):
        return dataclasses.replace(snapshot, values=fetch(snapshot.values).reshape(*field_shape, 1))
    return snapshot


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    """`shape` without its axes of length 1."""
    return [size for size in shape if size > 1]


def _read_series(source: Source, contents: Contents, model: DynamicBasis) -> Snapshots:
    """The snapshots of `source`, whose first file has these `contents`.

    If nothing says which axis is time and the fitted file had it first, that is tried first.
    """
    core = core_of(model)
    field_shape = core.encoding.field_shape
    states_time_axis = any(item.time_axis is not None for item in contents.variables.values())
    if source.time_axis is None and not states_time_axis and core.layout.file_has_time_first:
        with contextlib.suppress(ValueError):
            snapshots = _read_unflattened(dataclasses.replace(source, time_axis="0"), field_shape)
            if snapshots.values.shape[:-1] == field_shape:
                return snapshots
    return _read_unflattened(source, field_shape)


def _read_unflattened(source: Source, field_shape: tuple[int, ...]) -> Snapshots:
    """The snapshots of `source`, reshaped to `field_shape` if the file holds such fields flat."""
    (snapshots,) = read_runs(source)
    flat_shape = (math.prod(field_shape),)
    if snapshots.values.shape[:-1] == flat_shape and field_shape != flat_shape:
        return with_field_shape(snapshots, field_shape)
    return snapshots


def _check_default_times(model: DynamicBasis, count: int) -> None:
    """Check that the times 0, 1, ..., `count` - 1 suit `model`, for snapshots that carry none.

    They do if they span the fitted times. If not, this warns when the fitted times were integers
    from 0, and raises for any others.
    """
    window = core_of(model).window
    kind = window.origin.dtype.kind
    starts_at_zero = kind in "fi" and window.origin == 0 and not window.calendar
    last = count - 1
    # If snapshots were held out of the fit, the last one may lie a step past the fitted times.
    matching_spans = [last] if model.report.holdout_error is None else [last, last - 1]
    if starts_at_zero and window.span in matching_spans:
        return
    if not starts_at_zero or kind != "i":
        raise ValueError("These snapshots carry no times, but the fit's did. Give --times.")
    warn(
        f"These {count} snapshots carry no times, so they are numbered from 0, and the fit ran to "
        f"{window.span:g}. If they do not begin where it did, give --times."
    )
