"""Classify the named columns of a table or a DataFrame, and find the time of each row."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from grassgeo._snapshots import names
from grassgeo._snapshots.time_axis import Clock, clock_of

Role = Literal["field", "time", "counter", "coordinate", "quality", "text"]

_CALENDAR_PARTS = "year", "month", "day", "hour", "minute", "second"
# How a message describes a column that is left out of the field.
REASONS: dict[Role, str] = {
    "time": "a time",
    "counter": "a counter",
    "coordinate": "a coordinate",
    "quality": "a flag or a measure of quality",
    "text": "text",
}


def roles_of(titles: Sequence[str], columns: Sequence[np.ndarray]) -> list[Role]:
    """The role of each column, judged by its title, its values and the other titles."""
    roles = [
        _role(title, column, index) for index, (title, column) in enumerate(zip(titles, columns))
    ]
    has_calendar = {"year", "month"} <= {title.lower() for title in titles}
    has_lower_case_axes = "x" in titles or "y" in titles
    for index, title in enumerate(titles):
        if has_calendar and title.lower() in _CALENDAR_PARTS:
            roles[index] = "time"
        # Beside x and y, a capital Y or Z is a mass or mixture fraction.
        if has_lower_case_axes and title in ("Y", "Z"):
            roles[index] = "field"
    # Beside another column of times, a t that does not rise is a temperature.
    if roles.count("time") > 1:
        for index, title in enumerate(titles):
            if names.without_unit(title) == "t" and not rises(columns[index]):
                roles[index] = "field"
    return roles


def _role(title: str, column: np.ndarray, index: int) -> Role:
    """The role of the column at `index`, judged without the other columns."""
    if column.dtype.kind in "mM":
        return "time"
    if column.dtype.kind not in "biufc":
        return "text"
    is_unnamed_first = not title and index == 0  # how pandas writes its index
    may_count_rows = title.lower() in names.STEPS or names.is_identity(title) or is_unnamed_first
    if may_count_rows and not np.any(column.real % 1):
        return "counter"
    bare = names.without_unit(title)
    # T is as often a temperature, so it must come first and rise.
    if names.is_time(bare) and (bare != "T" or (index == 0 and rises(column))):
        return "time"
    if names.is_quality(title):
        return "quality"
    return "field" if names.direction_of(title) is None else "coordinate"


def clock_among(
    titles: Sequence[str], columns: Sequence[np.ndarray], roles: Sequence[Role]
) -> Clock | None:
    """The time of each row: from the columns of times, or else from a counter of steps, or None."""
    time_columns = {
        title: column for title, column, role in zip(titles, columns, roles) if role == "time"
    }
    calendar_parts = {
        title.lower(): column
        for title, column in time_columns.items()
        if title.lower() in _CALENDAR_PARTS
    }
    if calendar_parts:
        return Clock(_from_calendar(calendar_parts), None, "the year and the month")
    clocks = [
        clock_of_titled(title, column)._replace(source=title)
        for title, column in time_columns.items()
    ]
    dates = [clock for clock in clocks if clock.values.dtype.kind == "M"]
    times_of_day = [clock for clock in clocks if clock.values.dtype.kind == "m"]
    if dates and times_of_day:
        return dates[0]._replace(values=dates[0].values + times_of_day[0].values)
    if clocks:  # the finest, such as the seconds beside a date
        return max(clocks, key=lambda clock: len(np.unique(clock.values)))
    for title, column, role in zip(titles, columns, roles):
        if role == "counter" and title.lower() in names.STEPS:
            return Clock(column, None, title)
    return None


def clock_of_titled(title: str, values: np.ndarray) -> Clock:
    """The times in `values`, whose `title` may state their unit, as "Time [s]" does."""
    return clock_of(names.without_unit(title), values, {"units": names.unit_in(title) or ""})


def _from_calendar(parts: dict[str, np.ndarray]) -> np.ndarray:
    """Dates from columns named "year" and "month", and optionally "day" down to "second"."""
    months = (12 * (parts["year"] - 1970) + parts["month"] - 1).astype(np.int64).astype("M8[M]")
    seconds = 86400 * (parts.get("day", 1) - 1) + np.zeros(len(months))
    for name, size in ("hour", 3600), ("minute", 60), ("second", 1):
        seconds = seconds + size * parts.get(name, 0)
    return months.astype("M8[ms]") + np.round(1000 * seconds).astype("m8[ms]")


def rises(column: np.ndarray) -> bool:
    """Whether `column` is strictly increasing."""
    return bool(np.all(column[1:] > column[:-1]))
