"""The columns of a text table, each with its role."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from grassgeo._formats.tables.parsing import Table
from grassgeo._snapshots import names
from grassgeo._snapshots.columns import REASONS, Role, clock_among, roles_of
from grassgeo._snapshots.geometry import Geometry
from grassgeo._snapshots.time_axis import Clock, clock_of

_ROW_INDEX_TITLES = "", "index"  # of a column that only numbers the rows, as pandas writes one


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """The columns of a table, and what each is for.

    Attributes:
        titles: the names in the header, or column1, column2 and so on if there is none.
        values: one array (rows,) for each column.
        roles: for each column "field", "time", "counter", "coordinate", "quality" or "text".
        has_header: whether the titles come from the file.
        parsing_notes: sentences for the user on how the text was parsed.
    """

    titles: list[str]
    values: list[np.ndarray]
    roles: list[Role]
    has_header: bool
    parsing_notes: Sequence[str]

    @classmethod
    def of(cls, table: Table) -> Self:
        """The columns of `table`, with roles inferred from their titles and values."""
        titles = table.names or [f"column{index + 1}" for index in range(len(table.columns))]
        roles = roles_of(titles, table.columns)
        return cls(titles, table.columns, roles, table.names is not None, table.notes)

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
        return clock_among(self.titles, self.values, self.roles)

    def clock_in(self, number: int) -> Clock:
        """The time of each row, from the column with this `number`, counted from 1."""
        if not 1 <= number <= len(self.values):
            raise ValueError(f"times={number} must count a column, from 1 to {len(self.values)}.")
        title = self.titles[number - 1]
        clock = clock_of(title, self.values[number - 1], {"units": names.unit_in(title) or ""})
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
