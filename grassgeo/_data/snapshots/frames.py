"""Find the field and the times in a pandas DataFrame, without importing pandas."""

import numpy as np

from grassgeo._data.snapshots.columns import REASONS, Columns, Role, clock_of_titled
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.time_axis import Clock, Evidence, clock_of, evidence_of
from grassgeo._data.snapshots.times import from_objects
from grassgeo._host.arrays import SnapshotsLike
from grassgeo._host.notices import warn


def unpack_frame(
    frame: SnapshotsLike, time_axis: int | None
) -> tuple[np.ndarray, Layout, Clock | None]:
    """The field in `frame`, its layout and its times. Warns of other columns, which are left out.

    Without a `time_axis`, the rows are the snapshots if the index or a column holds times, and
    otherwise the columns are.
    """
    titles = [title if isinstance(title, str) else repr(title) for title in frame.columns]
    columns = Columns.of(titles, [_to_numpy(frame.iloc[:, index]) for index in range(len(titles))])
    clock = columns.clock() if time_axis != 1 else None
    if clock is not None and clock.distinct_count <= len(frame) // 2:
        raise ValueError(
            f"The column {clock.source} repeats each time, so this is a long table. Pivot it to "
            "one row for each time."
        )
    if time_axis is None:
        time_axis = 0 if clock or _holds_times(frame.index) else 1
    if clock is None or (_holds_times(frame.index) and not columns.having("time")):
        clock = _clock_of_labels(frame.axes[time_axis])

    # With a row for each time, x, y and z are a state, as in the Lorenz system.
    field_roles: tuple[Role, ...] = ("field", "coordinate") if time_axis == 0 else ("field",)
    if not columns.having("field"):
        field_roles = ("coordinate",)
    kept = columns.having(*field_roles)
    if not kept:
        raise ValueError("The DataFrame has no column of numbers to fit. Convert them to floats.")
    dropped = [
        f"{title} ({REASONS[role]})"
        for title, role in zip(titles, columns.roles)
        if role not in field_roles and role != "time" and not (clock and title == clock.source)
    ]
    if dropped:
        warn(f"Left out of the DataFrame: {', '.join(dropped)}. To fit them, pass its .values.")
    if time_axis == 1 and len(kept) < len(titles):
        clock = _clock_of_labels(frame.columns[kept].infer_objects())
    cells = frame.columns[kept] if time_axis == 0 else frame.index
    are_named = not np.array_equal(cells, np.arange(len(cells)))
    cell_names = tuple(map(str, cells)) if are_named else ()
    layout = Layout(time_axis, file_time_axis=time_axis, cell_names=cell_names)
    return columns.matrix(kept), layout, clock


def _to_numpy(labels: SnapshotsLike) -> np.ndarray:
    """A column or an index in NumPy, with dates as datetime64 and missing numbers as NaN."""
    if not isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf":
        return labels.to_numpy(float, na_value=np.nan)
    values = np.asarray(labels)
    if values.dtype.kind != "O" or not all(np.ndim(item) == 0 for item in values[:1]):
        return values
    values = from_objects(values)
    return clock_of("", values, {}).values if values.dtype.kind == "U" else values


def _holds_times(labels: SnapshotsLike) -> bool:
    """Whether the pandas index `labels` holds dates or time spans, or is named like times."""
    if labels.nlevels > 1:
        return False
    return evidence_of(str(labels.name), _to_numpy(labels), {}) >= Evidence.COUNTS


def _clock_of_labels(labels: SnapshotsLike) -> Clock | None:
    """The times in the pandas index `labels`; None if its labels cannot be times."""
    if labels.nlevels > 1:
        return None
    clock = clock_of_titled(str(labels.name or ""), _to_numpy(labels))
    # Unnamed numbers that repeat, as `concat` leaves them, are not times. Real times that repeat
    # are returned, so that the caller can refuse them.
    are_distinct_numbers = clock.values.dtype.kind in "fiu" and labels.is_unique
    return clock if are_distinct_numbers or _holds_times(labels) else None
