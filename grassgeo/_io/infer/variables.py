"""Choose the variables of one file, and stack them into an array of snapshots with time last."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from grassgeo._data.snapshots.columns import REASONS
from grassgeo._data.snapshots.containers import Snapshots
from grassgeo._data.snapshots.labels import Labels
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.lazy import (
    loaded_if_small,
    picked,
    stacked,
    taken,
    transposed,
    with_last_axis,
)
from grassgeo._data.snapshots.names import is_run, leaf, unique
from grassgeo._data.snapshots.times import without_calendar
from grassgeo._host.arrays import Sliceable
from grassgeo._host.notices import ChoiceNeeded, warn
from grassgeo._io.contents import Contents, Variable
from grassgeo._io.infer.bare_arrays import geometry_among, lengths_of_times, with_roles
from grassgeo._io.infer.numbered_arrays import with_steps_joined
from grassgeo._io.infer.timing import FoundTime, TimeOptions, infer_timing
from grassgeo._io.numbering import has_number

_MAX_COMPONENTS = 9  # of one value on a mesh: a 3 x 3 tensor. A longer last axis may be time.


def with_inferred_roles_and_steps(contents: Contents) -> Contents:
    """`contents` with arrays such as u/0, u/1 joined along time, and non-fields marked by name."""
    return with_roles(with_steps_joined(contents))


def snapshots_in_only_file(
    contents: Contents, file_name: object, names: Sequence[str], options: TimeOptions
) -> Snapshots:
    """The snapshots of a run that is a single file. Without `names`, a default is chosen.

    Raises if the file can be read in several ways, or holds only one snapshot.
    """
    if contents.ambiguity and options.time_axis is None:
        raise ChoiceNeeded(f"{file_name} {contents.ambiguity}")
    if contents.runs:
        raise ChoiceNeeded(f"{file_name} holds {len(contents.runs)} runs. Pass runs=True (--runs).")
    if contents.doubt and options.time_axis is None and options.times is None:
        warn(f"{file_name} {contents.doubt}")
    notes: list[str] = []
    if not names:
        names, notes = default_names(contents, file_name, options)
    for key in (key for name in names for key in contents.resolve(name, file_name)):
        item = contents.variables[key]
        lacks_time_axis = item.time_axis is None and options.time_axis is None
        is_one_field = len(item.shape) < 2 or item.shape[-1] <= _MAX_COMPONENTS or "image" in names
        if contents.on_points and lacks_time_axis and is_one_field:
            raise ValueError(
                f"{file_name} is one snapshot, of {contents.listing()}. "
                "Pass all files of the series."
            )
    snapshots = snapshots_in_file(contents, file_name, names, options, one_snapshot=False)
    return dataclasses.replace(snapshots, notes=(*contents.notes, *notes, *snapshots.notes))


def default_names(
    contents: Contents, file_name: object, options: TimeOptions
) -> tuple[list[str], list[str]]:
    """The variables to read if the user named none, and notes on that choice.

    Of a table or a mesh, these are all fields. Otherwise it is the one field that has a time axis,
    or else an axis as long as the times. Raises if there is no field, or several fit.
    """
    fields = fields_in(contents, 1 if contents.on_points else 2)
    if not fields:
        raise ValueError(
            f"{file_name} holds no array with a field axis and a time axis, only: "
            f"{contents.listing()}. If each file is one snapshot, pass them all."
        )
    if contents.on_points:
        return fields, notes_on_non_fields(contents, fields)
    lengths = lengths_of_times(contents)
    if isinstance(options.times, str):
        lengths = {math.prod(contents.find(options.times, file_name).shape)}
    elif options.gives_vector:
        lengths = {np.size(options.times)}
    with_time_axis = [name for name in fields if contents.variables[name].time_axis is not None]
    as_long_as_times = [name for name in fields if lengths & set(contents.variables[name].shape)]
    candidates = with_time_axis or as_long_as_times or fields
    if len(candidates) > 1:
        raise ChoiceNeeded(
            f"{file_name} holds several arrays that could be the snapshots: "
            f"{contents.listing(candidates)}. Choose with variable= (--variable)."
            + " If they are runs, pass runs=True (--runs)."
            * has_number(candidates[0])
        )
    notes = [f"Chose the variable {candidates[0]}."] if len(contents.listed) > 1 else []
    return candidates, notes + notes_on_non_fields(contents, candidates, long_axes=2)


def fields_in(contents: Contents, long_axes: int) -> list[str]:
    """The names of the numeric fields that have at least `long_axes` axes longer than 1.

    A time axis counts whatever its length, and a table's matrix always qualifies. If there is no
    such field, coordinates and flags are returned: x and y may be the state of a system.
    """

    def axis_count(item: Variable) -> int:
        has_single_time = item.time_axis is not None and item.shape[item.time_axis] == 1
        return item.long_axes + has_single_time

    roles = {
        name: item.role
        for name, item in contents.variables.items()
        if item.is_numeric and (axis_count(item) >= long_axes or name == "table")
    }
    fields = [name for name, role in roles.items() if role == "field"]
    return fields or [name for name, role in roles.items() if role in ("coordinate", "quality")]


def notes_on_non_fields(contents: Contents, chosen: Sequence[str], long_axes: int = 1) -> list[str]:
    """A note that lists the arrays left out for their role, or no note if there are none.

    Arrays with fewer than `long_axes` axes longer than 1 are not mentioned.
    """
    dropped = [
        f"{name} ({REASONS[item.role]})"
        for name, item in contents.variables.items()
        if name not in chosen
        and item.role != "alias"
        and item.role != "field"
        and item.long_axes >= long_axes
    ]
    return [f"Left out {', '.join(dropped)}."] if dropped else []


def snapshots_in_file(
    contents: Contents,
    file_name: object,
    names: Sequence[str],
    options: TimeOptions,
    *,
    one_snapshot: bool,
) -> Snapshots:
    """The variables `names` of one file, with time last. Several are stacked along a first axis.

    If the file is `one_snapshot`, a variable without a time axis is one snapshot, so K = 1. The
    first note of the result says where time was found. `file_name` is for errors.
    """
    keys = [key for name in names for key in contents.resolve(name, file_name)]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"{', '.join(names)} name an array twice: {', '.join(keys)}. Give each once."
        )
    items = [contents.variables[key] for key in keys]
    for key, item in zip(keys, items):
        is_column = len(keys) > 1 and item.time_axis is not None
        if not item.is_numeric or len(item.shape) < (1 if one_snapshot or is_column else 2):
            raise ValueError(
                f"{key} is {item.array.dtype} of shape {item.shape}, but snapshots are numbers "
                f"with a field axis and a time axis. {file_name} holds: {contents.listing()}."
            )
    timings = [infer_timing(contents, key, options, one_snapshot) for key in keys]
    arrays = [_time_last(item.array, timing.axis) for item, timing in zip(items, timings)]
    first = items[0]
    axis, clock, note = timings[0]
    layout = _layout_of_cells(contents, keys, arrays[0].shape[:-1])
    labels = None
    if first.dims is not None:
        labels = Labels.of_parts(leaf(keys[0]), first.dims, axis, first.attrs, first.coords)

    array = arrays[0]
    if len(keys) > 1:
        parts: dict[str, Sliceable] = {}
        for key, item, own in zip(keys, items, arrays):
            components = _components(key, item, own) if contents.on_points else {key: own}
            for name, component in components.items():
                parts[unique(name, parts)] = component
        _check_stackable(contents, keys, list(parts.values()), timings)
        array = stacked(list(parts.values()))
        axis = None if axis is None else axis + 1
        units = [str(item.attrs.get("units", "")) for item in items]
        labels = labels and labels.stacked(tuple(names), units)
        geometry = layout.geometry and layout.geometry.shifted(1)
        layout = Layout(geometry=geometry, cell_names=layout.cell_names, parts=tuple(parts))
    notes = note, *_notes_on_run_dimensions(first, timings[0].axis)
    found = Snapshots(array, None, tuple(names), notes, layout, _is_one_step=axis is None)
    found = found._with_layout(
        labels=labels, file_time_axis=-1 if axis is None else axis, in_groups=contents.in_groups
    )
    return _without_unwritten_steps(found._with_clock(clock))


def _time_last(array: Sliceable, axis: int | None) -> Sliceable:
    """`array` with its time `axis` moved to the end, or with a new last axis if it has none."""
    if axis is None:
        return with_last_axis(array)
    return transposed(array, [*np.delete(range(len(array.shape)), axis), axis])


def _layout_of_cells(contents: Contents, keys: list[str], field_shape: tuple[int, ...]) -> Layout:
    """The geometry, cell names and vector components of the first of the variables `keys`."""
    first = contents.variables[keys[0]]
    geometry = first.geometry
    if geometry is None and first.dims is None and not contents.on_points:
        geometry = geometry_among(contents, field_shape)
    names = first.cell_names if (len(first.cell_names),) == field_shape[-1:] else ()
    if geometry is None:
        return Layout(cell_names=names)
    place_count = math.prod(field_shape[geometry.axes[0] : geometry.axes[-1] + 1])
    # If coordinates are read as part of the state, the points move and have no fixed geometry.
    points_move = any(contents.variables[key].role == "coordinate" for key in keys)
    if place_count != geometry.size or points_move:
        return Layout(cell_names=names)
    # A short last axis after the places holds the components of a vector or a tensor.
    last_axis = len(field_shape) - 1
    if geometry.axes == tuple(range(last_axis)) and 1 < field_shape[-1] <= _MAX_COMPONENTS:
        parts = tuple(f"{keys[0]}:{index}" for index in range(field_shape[-1]))
        return Layout(geometry=geometry, cell_names=names, parts=parts, part_axis=last_axis)
    return Layout(geometry=geometry, cell_names=names)


def _components(name: str, item: Variable, array: Sliceable) -> dict[str, Sliceable]:
    """Split `array`, places + components + (K,), into NAME:0, NAME:1, ... A scalar stays NAME."""
    place_axes = len(item.geometry.axes) if item.geometry else 1
    parts = [array]
    for size in array.shape[place_axes:-1]:
        parts = [picked(part, place_axes, index) for part in parts for index in range(size)]
    return {name: parts[0]} if len(parts) == 1 else {f"{name}:{i}": x for i, x in enumerate(parts)}


def _check_stackable(
    contents: Contents, keys: list[str], arrays: list[Sliceable], timings: list[FoundTime]
) -> None:
    """Raise unless the variables `keys` agree in their shapes, dimensions and times."""
    clocks = [timing.clock for timing in timings]
    # Compared as text, so that NaN equals NaN.
    times = {clock and tuple(map(str, clock.values.tolist())) for clock in clocks}
    if (
        len({array.shape for array in arrays}) > 1
        or len({contents.variables[key].dims for key in keys}) > 1
        or len(times) > 1
    ):
        raise ChoiceNeeded(
            f"Cannot stack {contents.listing(keys)}: they must have the same shape, dimensions and "
            "times. Choose with variable= (--variable)."
        )


def _notes_on_run_dimensions(item: Variable, time_axis: int | None) -> list[str]:
    """A note for each dimension of the field that is named like the members of an ensemble."""
    dims = [
        dim
        for axis, dim in enumerate(item.dims or ())
        if is_run(dim) and axis != time_axis and item.shape[axis] > 1
    ]
    return [
        f"The dimension {dim} is read as part of the field. If it lists runs, say so with "
        "run_axis= (--run-axis)."
        for dim in dims
    ]


def _without_unwritten_steps(snapshots: Snapshots) -> Snapshots:
    """Drop trailing snapshots whose time is missing: records that a stopped run never wrote."""
    clock = snapshots._clock
    if clock is None or clock.source == "the argument":
        return snapshots
    times = without_calendar(clock.values)[0]
    written = np.flatnonzero(times == times)  # which NaN and NaT are not
    count = len(clock.values)
    only_last_are_missing = 0 < len(written) < count and written[-1] == len(written) - 1
    if not only_last_are_missing:
        return snapshots
    note = f"Left out the last {count - len(written)} of {count} steps, which have no time."
    values = taken(snapshots.values, written, -1)
    notes = *snapshots.notes, note
    return dataclasses.replace(snapshots, values=values, times=clock.values[written], notes=notes)


def finished(snapshots: Snapshots) -> Snapshots:
    """`snapshots` as a user gets them: a small array is loaded, and each note is given once."""
    return dataclasses.replace(
        snapshots,
        values=loaded_if_small(snapshots.values),
        notes=tuple(filter(None, dict.fromkeys(snapshots.notes))),
    )
