"""Sort the named columns of a table or a DataFrame into times, places, fields and the rest."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from grassgeo._snapshots import names
from grassgeo._snapshots.time_axis import Clock, clock_of

Role = Literal["field", "time", "counter", "coordinate", "quality", "text"]

_CALENDAR = "year", "month", "day", "hour", "minute", "second"
REASONS: dict[Role, str] = {
    "time": "a time",
    "counter": "a counter",
    "coordinate": "a coordinate",
    "quality": "a flag or a measure of quality",
    "text": "text",
}


def roles_of(titles: Sequence[str], columns: Sequence[np.ndarray]) -> list[Role]:
    """One for each column."""
    roles = [_role(*column, index) for index, column in enumerate(zip(titles, columns))]
    if {"year", "month"} <= {title.lower() for title in titles}:
        roles = ["time" if x.lower() in _CALENDAR else role for x, role in zip(titles, roles)]
    # Beside x and y, a capital Z is a mixture fraction.
    if any(title in ("x", "y") for title in titles):
        roles = ["field" if x in ("Y", "Z") else role for x, role in zip(titles, roles)]
    # Beside a column named in full, a t that does not rise is a temperature.
    if roles.count("time") > 1:
        for index, title in enumerate(titles):
            if names.without_unit(title) == "t" and not rises(columns[index]):
                roles[index] = "field"
    return roles


def _role(title: str, column: np.ndarray, index: int) -> Role:
    if column.dtype.kind in "mM":
        return "time"
    if column.dtype.kind not in "biufc":
        return "text"
    numbers_rows = title.lower() in names.STEPS or names.is_identity(title) or not (title or index)
    if numbers_rows and not np.any(column.real % 1):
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
    """The time of each row: from the columns of times, or else from a counter of steps."""
    clocks = {title: x for title, x, role in zip(titles, columns, roles) if role == "time"}
    if parts := {title.lower(): x for title, x in clocks.items() if title.lower() in _CALENDAR}:
        return Clock(_from_calendar(parts), None, "the year and the month")
    found = [
        clock_of(names.without_unit(title), column, {"units": names.unit_in(title) or ""})._replace(
            source=title
        )
        for title, column in clocks.items()
    ]
    days, hours = ([x for x in found if x.values.dtype.kind == kind] for kind in "Mm")
    if days and hours:
        return days[0]._replace(values=days[0].values + hours[0].values)
    if found:  # the finest, such as the seconds beside a date
        return max(found, key=lambda clock: len(np.unique(clock.values)))
    steps = zip(titles, columns, roles)
    counted = [Clock(x, None, title) for title, x, role in steps if role == "counter"]
    return next((clock for clock in counted if clock.source.lower() in names.STEPS), None)


def _from_calendar(parts: dict[str, np.ndarray]) -> np.ndarray:
    months = (12 * (parts["year"] - 1970) + parts["month"] - 1).astype(np.int64).astype("M8[M]")
    seconds = 86400 * (parts.get("day", 1) - 1) + np.zeros(len(months))
    for name, size in ("hour", 3600), ("minute", 60), ("second", 1):
        seconds = seconds + size * parts.get(name, 0)
    return months.astype("M8[ms]") + np.round(1000 * seconds).astype("m8[ms]")


def rises(column: np.ndarray) -> bool:
    """Whether each value is above the last."""
    return bool(np.all(column[1:] > column[:-1]))
