"""The snapshots in a pandas DataFrame."""

from typing import NamedTuple

import numpy as np

from grassgeo._host.arrays import SnapshotsLike
from grassgeo._host.notices import warn
from grassgeo._snapshots import names
from grassgeo._snapshots.columns import REASONS, Role, clock_among, roles_of
from grassgeo._snapshots.time_axis import Clock, clock_of
from grassgeo._snapshots.times import from_objects


class Frame(NamedTuple):
    """The numbers of a DataFrame that are a field, with their labels."""

    values: np.ndarray
    time_axis: int
    clock: Clock | None
    cell_names: tuple[str, ...]


def unpack_frame(frame: SnapshotsLike, time_axis: int | None) -> Frame:
    """Time is along an index or a column of times, and else along the columns."""
    titles = [title if isinstance(title, str) else repr(title) for title in frame.columns]
    columns = [_values(frame.iloc[:, index]) for index in range(len(titles))]
    roles = roles_of(titles, columns)
    clock = clock_among(titles, columns, roles) if time_axis != 1 else None
    if clock is not None and len(np.unique(clock.values)) <= len(frame) // 2:
        raise ValueError(
            f"The column {clock.source} repeats each time, so this is a long table. Pivot it to "
            "one row for each time."
        )
    if time_axis is None:
        time_axis = 0 if clock or _is_timed(frame.index) else 1
    if clock is None or (_is_timed(frame.index) and "time" not in roles):
        clock = _clock_of_labels(frame.axes[time_axis])

    # With a row for each time, x, y and z are a state, as in the Lorenz system.
    fields: tuple[Role, ...] = ("field", "coordinate") if time_axis == 0 else ("field",)
    if "field" not in roles:
        fields = ("coordinate",)
    kept = [index for index, role in enumerate(roles) if role in fields]
    if not kept:
        raise ValueError("The DataFrame has no column of numbers to fit. Convert them to floats.")
    dropped = [
        f"{title} ({REASONS[role]})"
        for title, role in zip(titles, roles)
        if role not in fields and role != "time" and not (clock and title == clock.source)
    ]
    if dropped:
        warn(f"Left out of the DataFrame: {', '.join(dropped)}. To fit them, pass its .values.")
    if time_axis == 1 and len(kept) < len(titles):
        clock = _clock_of_labels(frame.columns[kept].infer_objects())
    cells = frame.columns[kept] if time_axis == 0 else frame.index
    named = not np.array_equal(cells, np.arange(len(cells)))
    values = np.stack([columns[index] for index in kept], axis=1)
    cell_names = tuple(map(str, cells)) if named else ()
    return Frame(values, time_axis, clock, cell_names)


def _values(labels: SnapshotsLike) -> np.ndarray:
    """A column or an index in NumPy, with dates as datetime64 and missing numbers as NaN."""
    if not isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf":
        return labels.to_numpy(float, na_value=np.nan)
    values = np.asarray(labels)
    if values.dtype.kind != "O" or not all(np.ndim(item) == 0 for item in values[:1]):
        return values
    values = from_objects(values)
    return clock_of("", values, {}).values if values.dtype.kind == "U" else values


def _is_timed(labels: SnapshotsLike) -> bool:
    name = names.without_unit(str(labels.name))
    if labels.nlevels > 1:
        return False
    return _values(labels).dtype.kind in "mM" or names.is_time(name) or name in names.STEPS


def _clock_of_labels(labels: SnapshotsLike) -> Clock | None:
    if labels.nlevels > 1:
        return None
    name = str(labels.name or "")
    clock = clock_of(
        names.without_unit(name), _values(labels), {"units": names.unit_in(name) or ""}
    )
    # Unnamed numbers that repeat, as concat leaves them, are no times. Repeated times are refused.
    numbers = clock.values.dtype.kind in "fiu" and labels.is_unique
    return clock if numbers or _is_timed(labels) else None
