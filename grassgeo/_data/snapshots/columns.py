"""The named columns of a text table or a DataFrame: what each is for, and the time of each row."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._data.snapshots.time_axis import Clock, Evidence, clock_of, evidence_of, rises

Role = Literal["field", "time", "counter", "coordinate", "quality", "text"]

_CALENDAR_PARTS = "year", "month", "day", "hour", "minute", "second"
_ROW_INDEX_TITLES = "", "index"  # of a column that only numbers the rows, as pandas writes one
# How a message describes a column that is left out of the field.
REASONS: dict[Role, str] = {
    "time": "a time",
    "counter": "a counter",
    "coordinate": "a coordinate",
    "quality": "a flag or a measure of quality",
    "text": "text",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """The columns of a table, and what each is for.

    Attributes:
        titles: the name of each column.
        values: one array (rows,) for each column.
        roles: for each column "field", "time", "counter", "coordinate", "quality" or "text".
        parsing_notes: sentences for the user on how the text was parsed.
    """

    titles: list[str]
    values: list[np.ndarray]
    roles: list[Role]
    parsing_notes: Sequence[str]

    @classmethod
    def of(cls, titles: list[str], values: list[np.ndarray], notes: Sequence[str] = ()) -> Self:
        """These columns, with roles inferred from their titles and values."""
        return cls(titles, values, _roles_of(titles, values), notes)

    def with_role(self, index: int, role: Role) -> Self:
        """A copy in which one column has another role."""
        return dataclasses.replace(
            self, roles=[*self.roles[:index], role, *self.roles[index + 1 :]]
        )

    def having(self, *roles: Role) -> list[int]:
        """The indices of the columns with one of these roles."""
        return [index for index, role in enumerate(self.roles) if role in roles]

    def clock(self) -> Clock | None:
        """The time of each row, from the columns of times or a counter of steps. None without."""
        time_columns = {self.titles[index]: self.values[index] for index in self.having("time")}
        calendar_parts = {
            title.lower(): column
            for title, column in time_columns.items()
            if title.lower() in _CALENDAR_PARTS and column.dtype.kind in "fiu"
        }
        if {"year", "month"} <= set(calendar_parts):
            return Clock(_from_calendar(calendar_parts), None, "the year and the month")
        clocks = [
            clock_of_titled(title, column)._replace(source=title)
            for title, column in time_columns.items()
        ]
        dates = [clock for clock in clocks if clock.values.dtype.kind == "M"]
        times_of_day = [clock for clock in clocks if clock.values.dtype.kind == "m"]
        if dates and times_of_day:
            return dates[0]._replace(values=dates[0].values + times_of_day[0].values)
        if times_of_day and not dates:
            has_places = bool(self.having("text", "counter", "coordinate"))
            return times_of_day[0]._replace(
                values=past_midnight(times_of_day[0].values, may_repeat=has_places)
            )
        if clocks:  # the finest, such as the seconds beside a date
            return max(clocks, key=lambda clock: clock.distinct_count)
        for index in self.having("counter"):
            if names.counts_steps(self.titles[index]):
                return Clock(self.values[index], None, self.titles[index])
        return None

    def clock_in(self, number: int) -> Clock:
        """The time of each row, from the column with this `number`, counted from 1."""
        if not 1 <= number <= len(self.values):
            raise ValueError(f"times={number} must count a column, from 1 to {len(self.values)}.")
        clock = clock_of_titled(self.titles[number - 1], self.values[number - 1])
        return clock._replace(source=f"column {number}")

    def key_columns(self, clock: Clock) -> list[int]:
        """The indices of the coordinates and labels that may tell apart the rows of one time."""
        return [
            index
            for index in self.having("coordinate", "counter", "text")
            if self.titles[index] != clock.source
            and self.titles[index].lower() not in _ROW_INDEX_TITLES
            and not names.counts_steps(self.titles[index])
        ]

    def geometry(self) -> Geometry | None:
        """The point of each row, from the first column for each of x, y and z. None without."""
        by_direction: dict[int, int] = {}
        for index in self.having("coordinate"):
            by_direction.setdefault(names.direction_of(self.titles[index]) or 0, index)
        if not by_direction:
            return None
        indices = [by_direction[direction] for direction in sorted(by_direction)]
        titles = tuple(self.titles[index] for index in indices)
        return Geometry(tuple(self.values[index] for index in indices), titles)

    def row_names(self) -> tuple[str, ...]:
        """A name for each row, from the first column of distinct labels or numbers, or ()."""
        for index in self.having("text", "counter"):
            values = self.values[index]
            are_distinct = len(np.unique(values)) == len(values) > 1
            if are_distinct and self.titles[index].lower() not in _ROW_INDEX_TITLES:
                return tuple(map(str, values.tolist()))
        return ()

    def matrix(self, indices: Sequence[int]) -> np.ndarray:
        """The columns with these indices as one array, (rows, len(indices))."""
        if not indices:
            return np.empty((len(self.values[0]), 0))
        return np.stack([self.values[index] for index in indices], axis=1)

    def notes(self, kept: Sequence[int], clock: Clock | None = None) -> list[str]:
        """The parsing notes, and one that lists the columns that are neither `kept` nor `clock`."""
        used = set(kept)
        dropped = [
            f"{title or 'column 1'} ({REASONS.get(role, 'not at any time')})"
            for index, (title, role) in enumerate(zip(self.titles, self.roles))
            if index not in used and not (clock and clock.source in (title, f"column {index + 1}"))
        ]
        return [*self.parsing_notes, *([f"Left out {', '.join(dropped)}."] if dropped else [])]


def _roles_of(titles: Sequence[str], columns: Sequence[np.ndarray]) -> list[Role]:
    """The role of each column, judged by its title, its values and the other titles."""
    evidence = [
        evidence_of(title, _without_repeats(column), {}) for title, column in zip(titles, columns)
    ]
    roles = [_role(*each) for each in zip(titles, columns, evidence)]
    if not titles[0] and columns[0].dtype.kind in "fiu" and not np.any(columns[0] % 1):
        roles[0] = "counter"  # how pandas writes its index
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
    # A column that only hints at time must be the best there is. A temperature or a residence time
    # may rise along a line of points, so beside coordinates, or under a name like T, it must come
    # first.
    for index, title in enumerate(titles):
        may_be_a_field = "coordinate" in roles or names.without_unit(title)[:2] in ("T", "Tt", "T_")
        if (
            evidence[index] is Evidence.LIKELY
            and "time" not in roles
            and not (index and may_be_a_field)
        ):
            roles[index] = "time"
    return roles


def _without_repeats(column: np.ndarray) -> np.ndarray:
    """Each value once, in order, if all repeat equally often as the times of a long table do."""
    if column.dtype.kind != "f":
        return column
    _, first_rows, counts = np.unique(column, return_index=True, return_counts=True)
    return column[np.sort(first_rows)] if len(counts) > 2 and not np.ptp(counts) else column


def _role(title: str, column: np.ndarray, evidence: Evidence) -> Role:
    """The role of one column, judged without the others."""
    if column.dtype.kind not in "biufcmM":
        return "text"
    if evidence is Evidence.CERTAIN:
        return "time"
    numbers_rows = names.is_identity(title) or names.is_run(title)
    if evidence is Evidence.COUNTS or (numbers_rows and not np.any(column.real % 1)):
        return "counter"
    if names.is_quality(title):
        return "quality"
    return "field" if names.direction_of(title) is None else "coordinate"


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


def past_midnight(times: np.ndarray, *, may_repeat: bool) -> np.ndarray:
    """Times of day (k,), with a day added wherever they fall by half a day or more.

    If rows `may_repeat` the times for other places, only the first midnight counts.
    """
    day = np.timedelta64(24, "h")
    steps = np.diff(times)
    is_fall = steps < np.timedelta64(0, "s")
    is_midnight = steps[is_fall] <= -day / 2
    if not is_fall.any() or not is_midnight[0] or times.max() >= day:
        return times
    starts_again = np.any(times[1:][is_fall] == times[0]) or not is_midnight.all()
    if may_repeat and starts_again:
        return times + day * (times < times[0])
    return times + day * np.r_[0, np.cumsum(is_fall)] if is_midnight.all() else times
