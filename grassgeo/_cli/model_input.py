"""Read snapshots for a saved model, in the way that its training snapshots were read.

The model remembers the names of its variables, the shape of its field and whether time came first
in its file. These decide whatever the command's options leave open.
"""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._cli.arguments import (
    parse_field_axis,
    read_runs,
    with_default_times,
    with_field_shape,
)
from grassgeo._cli.options import Source
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.lazy import fetch
from grassgeo._data.snapshots.runs import split_runs
from grassgeo._data.snapshots.units import converted
from grassgeo._host.arrays import TimesLike
from grassgeo._host.notices import warn
from grassgeo._io.contents import Contents
from grassgeo._io.filenames import expand
from grassgeo._io.infer.timing import TimeOptions
from grassgeo._io.infer.variables import fields_in, finished, snapshots_in_file
from grassgeo._io.read import first_contents
from grassgeo._rom.dynamics.model import ReducedModel
from grassgeo._rom.dynamics.start import default_times


def read_for_model(source: Source, model: DynamicBasis) -> Snapshots:
    """The snapshots of `source`. If they carry no times, they are numbered from 0."""
    source, contents = _with_model_variables(source, model)
    snapshots = _read_series(source, contents, model)
    if snapshots.times is None:
        _check_default_times(model, snapshots.values.shape[-1])
    return with_default_times(snapshots)


class GivenRun(NamedTuple):
    """What `grassgeo predict` was given as FIRST."""

    first: Snapshots | None  # the earliest snapshot, with a time axis of length 1 and no times
    start: TimesLike | None  # its time in the model's units, or None if the file states none
    whole: Snapshots | None  # the run with its times, if the prediction can be compared with it
    place: tuple[int, int] | None  # its index and the number of runs, in a file of several


def read_given_run(source: Source, rom: ReducedModel, run: int | None) -> GivenRun:
    """The field or the run in `source`; of a file with several runs, that with the index `run`."""
    basis = rom.basis
    source, contents = _with_model_variables(source, rom.basis)
    place = None
    count = 1
    if run is not None:
        runs = _read_runs_in_file(source, rom.basis)
        if run >= len(runs):
            raise ValueError(f"--run must be from 0 to {len(runs) - 1}, not {run}.")
        snapshots: Snapshots | None = runs[run]
        place = run, len(runs)
    else:
        snapshots = _read_single_field(source, contents, basis._encoding.field_shape)
    if snapshots is None:
        with contextlib.suppress(ValueError):
            count = len(_read_runs_in_file(source, rom.basis))
        if count > 1:
            raise ValueError(f"{source.files[0]} holds {count} runs. Pick one with --run, from 0.")
        snapshots = _read_series(source, contents, rom.basis)
    return given_run(snapshots, rom)._replace(place=place)


def given_run(snapshots: Snapshots, rom: ReducedModel) -> GivenRun:
    """The first state in `snapshots`, and the whole run if its times are known and were fitted."""
    count = snapshots.values.shape[-1]
    times = default_times(rom, None)
    index = 0
    start = None
    if snapshots.times is not None:
        times = converted(
            snapshots.times, snapshots._layout.time_units, rom.basis._layout.time_units
        )
        index = int(np.argmin(snapshots.times))
        start = times[index]
    first = dataclasses.replace(
        snapshots, values=np.asarray(snapshots.values[..., index : index + 1]), times=None
    )
    tau = rom.basis._timing.window.normalize(times)
    is_fitted = tau.max() <= rom._times[-1] + rom._slack
    whole = None
    if count > 1 and len(times) == count and is_fitted:
        whole = (
            snapshots
            if snapshots.times is not None
            else dataclasses.replace(snapshots, times=times)
        )
    return GivenRun(first, start, whole, None)


def _read_runs_in_file(source: Source, model: DynamicBasis) -> list[Snapshots]:
    """The runs in `source`, along the axis that the fit used, or else the only one that suits."""
    field_shape = model._encoding.field_shape
    run_axis, time_axis, times = model._layout.runs_in_file or (None, None, None)
    source = dataclasses.replace(source, time_axis=source.time_axis or time_axis)
    try:
        (snapshots,) = read_runs(dataclasses.replace(source, times=times))
    except ValueError:  # this file may lack the variable that held the fitted times
        (snapshots,) = read_runs(source)
    shape = snapshots.values.shape[:-1]
    axes: list[int | str | None] = [parse_field_axis(run_axis)]
    if run_axis is None or len(shape) != len(field_shape) + 1:
        axes = [
            axis for axis in range(len(shape)) if shape[:axis] + shape[axis + 1 :] == field_shape
        ]
    if len(axes) != 1:
        raise ValueError(
            f"--run needs a file of several runs of the field {field_shape}, but with time last "
            f"this one has the shape {snapshots.values.shape}. Leave out --run, or check "
            "--time-axis."
        )
    return split_runs(snapshots, axes[0])


def _with_model_variables(source: Source, model: DynamicBasis) -> tuple[Source, Contents]:
    """`source` with the model's variables if it names none, and the contents of its first file."""
    variables = model._layout.variables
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
        snapshot = finished(
            snapshots_in_file(
                contents, source.files[0], names, TimeOptions(None, None), one_snapshot=True
            )
        )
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
    field_shape = model._encoding.field_shape
    states_time_axis = any(item.time_axis is not None for item in contents.variables.values())
    if source.time_axis is None and not states_time_axis and model._layout.file_has_time_first:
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
    window = model._timing.window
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
