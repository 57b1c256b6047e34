"""From the description of one file to the snapshots in it."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.infer.bare_arrays import clocks_in, geometry_among, with_roles
from grassgeo._formats.infer.numbered_arrays import with_steps_joined
from grassgeo._formats.infer.time_axis import TimeOptions, Timing, infer_timing
from grassgeo._host.arrays import Sliceable
from grassgeo._snapshots import names as meaning
from grassgeo._snapshots.cells import Cells
from grassgeo._snapshots.columns import REASONS
from grassgeo._snapshots.containers import Snapshots
from grassgeo._snapshots.labels import Labels
from grassgeo._snapshots.lazy import (
    loaded_if_small,
    picked,
    stacked,
    taken,
    transposed,
    with_last_axis,
)
from grassgeo._snapshots.time_axis import Clock

_TENSOR = 9  # the most components that one value on a mesh has


@dataclasses.dataclass(frozen=True, eq=False)
class FileSnapshots:
    """The snapshots of one file, or of a whole series."""

    array: Sliceable  # field shape + (steps,)
    clock: Clock | None
    names: tuple[str, ...]
    notes: Sequence[str]
    labels: Labels | None
    cells: Cells
    file_time_axis: int | None  # None for one snapshot without such an axis

    def finished(self) -> Snapshots:
        """As `read` returns it."""
        times, units = self.clock[:2] if self.clock else (None, None)
        axis = -1 if self.file_time_axis is None else self.file_time_axis
        notes = tuple(filter(None, dict.fromkeys(self.notes)))
        return Snapshots(
            loaded_if_small(self.array),
            times,
            self.names,
            notes,
            self.labels,
            axis,
            self.cells,
            units,
        )


def with_inferred_roles_and_steps(contents: Contents) -> Contents:
    """With what the names of its arrays add to the description."""
    return with_roles(with_steps_joined(contents))


def snapshots_in_only_file(
    contents: Contents, where: object, names: Sequence[str], options: TimeOptions
) -> FileSnapshots:
    """The only reading of a whole file that makes sense, given what the user said."""
    if contents.ambiguity and options.time_axis is None:
        raise ValueError(f"{where} {contents.ambiguity}")
    notes: list[str] = []
    if not names:
        names, notes = default_names(contents, where, options)
    for key in (key for name in names for key in contents.resolve(name, where)):
        item = contents.variables[key]
        is_lone = contents.on_points and item.time_axis is None and options.time_axis is None
        if is_lone and (len(item.shape) < 2 or item.shape[-1] <= _TENSOR or "image" in names):
            raise ValueError(
                f"{where} is one snapshot, of {contents.listing()}. Pass all files of the series."
            )
    piece = snapshots_in_file(contents, where, names, options, in_series=False)
    return dataclasses.replace(piece, notes=[*contents.notes, *notes, *piece.notes])


def default_names(
    contents: Contents, where: object, options: TimeOptions
) -> tuple[list[str], list[str]]:
    """What to read when nothing is named, and notes that say so."""
    fields = fields_in(contents, 1 if contents.on_points else 2)
    if not fields:
        raise ValueError(
            f"{where} holds no array with a field axis and a time axis, only: "
            f"{contents.listing()}. If each file is one snapshot, pass them all."
        )
    if contents.on_points:
        return fields, notes_on_non_fields(contents, fields)
    lengths = {len(clock.values) for clock in clocks_in(contents).values()} - {1}
    if options.times is not None and not isinstance(options.times, int | np.integer):
        is_name = isinstance(options.times, str)
        lengths = {
            math.prod(contents.find(options.times, where).shape)
            if is_name
            else np.size(options.times)
        }
    timed = [name for name in fields if contents.variables[name].time_axis is not None]
    candidates = (
        timed or [x for x in fields if lengths & set(contents.variables[x].shape)] or fields
    )
    if len(candidates) > 1:
        raise ValueError(
            f"{where} holds several arrays that could be the snapshots: "
            f"{contents.listing(candidates)}. Choose with variable= (--variable)."
        )
    others = [name for name, item in contents.variables.items() if item.role != "alias"]
    notes = [f"Chose the variable {candidates[0]}."] if len(others) > 1 else []
    return candidates, notes + notes_on_non_fields(contents, candidates, 2)


def fields_in(contents: Contents, long_axes: int) -> list[str]:
    """The names of the fields with at least so many axes. Without any, x and y are the state."""

    def axes(item: Variable) -> int:
        return item.long_axes + (item.time_axis is not None and item.shape[item.time_axis] == 1)

    usable = {
        k: x.role
        for k, x in contents.variables.items()
        if x.is_numeric and (axes(x) >= long_axes or k == "table")
    }
    for roles in ("field",), ("coordinate", "quality"):
        if found := [name for name, role in usable.items() if role in roles]:
            return found
    return []


def notes_on_non_fields(contents: Contents, chosen: Sequence[str], long_axes: int = 1) -> list[str]:
    """A note on the arrays that are no fields."""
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
    where: object,
    names: Sequence[str],
    options: TimeOptions,
    *,
    in_series: bool,
) -> FileSnapshots:
    """The named variables, stacked, with time last."""
    keys = [key for name in names for key in contents.resolve(name, where)]
    items = [contents.variables[key] for key in keys]
    for key, item in zip(keys, items):
        is_column = len(keys) > 1 and item.time_axis is not None
        if not item.is_numeric or len(item.shape) < (1 if in_series or is_column else 2):
            raise ValueError(
                f"{key} is {item.array.dtype} of shape {item.shape}, but snapshots are numbers "
                f"with a field axis and a time axis. {where} holds: {contents.listing()}."
            )
    timings = [infer_timing(contents, key, options, in_series) for key in keys]
    arrays = [_time_last(item.array, timing.axis) for item, timing in zip(items, timings)]
    (axis, clock, note), first = timings[0], items[0]
    cells = _cells(contents, keys, arrays[0].shape[:-1])
    labels = None
    if first.dims is not None:
        labels = Labels.of_parts(meaning.leaf(keys[0]), first.dims, axis, first.attrs, first.coords)

    array = arrays[0]
    if len(keys) > 1:
        parts = dict(zip(keys, arrays))
        if contents.on_points:
            parts = {
                k: x
                for key, item in zip(keys, items)
                for k, x in _components(key, item, parts[key]).items()
            }
        _check_stackable(contents, keys, list(parts.values()), timings)
        array, axis = stacked(list(parts.values())), None if axis is None else axis + 1
        labels = labels and labels.stacked(
            tuple(names), [str(x.attrs.get("units", "")) for x in items]
        )
        cells = Cells(cells.geometry and cells.geometry.shifted(1), cells.names, tuple(parts))
    notes = [note, *_on_runs(first, timings[0].axis)]
    piece = FileSnapshots(array, clock, tuple(names), notes, labels, cells, axis)
    return _without_unwritten_steps(piece)


def _time_last(array: Sliceable, axis: int | None) -> Sliceable:
    if axis is None:
        return with_last_axis(array)
    return transposed(array, [*np.delete(range(len(array.shape)), axis), axis])


def _cells(contents: Contents, keys: list[str], field: tuple[int, ...]) -> Cells:
    first = contents.variables[keys[0]]
    geometry = first.geometry
    if geometry is None and first.dims is None and not contents.on_points:
        geometry = geometry_among(contents, field)
    if (
        geometry is not None
        and math.prod(field[geometry.axes[0] : geometry.axes[-1] + 1]) != geometry.size
    ):
        geometry = None
    if any(contents.variables[key].role == "coordinate" for key in keys):  # the points move
        geometry = None
    names = first.cell_names if (len(first.cell_names),) == field[-1:] else ()
    if (
        geometry is not None
        and geometry.axes == tuple(range(len(field) - 1))
        and 1 < field[-1] <= _TENSOR
    ):
        parts = tuple(f"{keys[0]}:{index}" for index in range(field[-1]))
        return Cells(geometry, names, parts, len(field) - 1)
    return Cells(geometry, names)


def _components(name: str, item: Variable, array: Sliceable) -> dict[str, Sliceable]:
    """On points, each component of a vector is a part of its own."""
    places = len(item.geometry.axes) if item.geometry else 1
    parts = [array]
    for size in array.shape[places:-1]:
        parts = [picked(part, places, index) for part in parts for index in range(size)]
    return {name: parts[0]} if len(parts) == 1 else {f"{name}:{i}": x for i, x in enumerate(parts)}


def _check_stackable(
    contents: Contents, keys: list[str], arrays: list[Sliceable], timings: list[Timing]
) -> None:
    clocks = [timing.clock for timing in timings]
    times = {clock and tuple(map(str, clock.values.tolist())) for clock in clocks}  # NaN is NaN
    if (
        len({array.shape for array in arrays}) > 1
        or len({contents.variables[key].dims for key in keys}) > 1
        or len(times) > 1
    ):
        raise ValueError(
            f"Cannot stack {contents.listing(keys)}: they must have the same shape, dimensions and "
            "times. Choose with variable= (--variable)."
        )


def _on_runs(item: Variable, time_axis: int | None) -> list[str]:
    dims = [
        x
        for i, x in enumerate(item.dims or ())
        if meaning.is_run(x) and i != time_axis and item.shape[i] > 1
    ]
    return [
        f"The dimension {dim} is read as part of the field. If it lists runs, say so with "
        "run_axis= (--run-axis)."
        for dim in dims
    ]


def _without_unwritten_steps(piece: FileSnapshots) -> FileSnapshots:
    """A run that was stopped may have reserved records that have no time."""
    if (
        piece.clock is None
        or piece.clock.values.dtype.kind not in "fmM"
        or piece.clock.source == "the argument"
    ):
        return piece
    written = np.flatnonzero(~np.isnan(piece.clock.values))
    count = len(piece.clock.values)
    if not 0 < len(written) < count or written[-1] != len(written) - 1:
        return piece
    return dataclasses.replace(
        piece,
        array=taken(piece.array, written, -1),
        clock=piece.clock._replace(values=piece.clock.values[written]),
        notes=[
            *piece.notes,
            f"Left out the last {count - len(written)} of {count} steps, which have no time.",
        ],
    )
