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


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """Those without a header are called column1, column2 and so on."""

    titles: list[str]
    values: list[np.ndarray]
    roles: list[Role]
    named: bool
    earlier_notes: Sequence[str]

    @classmethod
    def of(cls, table: Table) -> Self:
        """Sort the columns by their names and their kinds."""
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
        """The time of each row."""
        return clock_among(self.titles, self.values, self.roles)

    def clock_in(self, number: int) -> Clock:
        """The column with this number, from 1, as the times."""
        if not 1 <= number <= len(self.values):
            raise ValueError(f"times={number} must count a column, from 1 to {len(self.values)}.")
        title = self.titles[number - 1]
        clock = clock_of(title, self.values[number - 1], {"units": names.unit_in(title) or ""})
        return clock._replace(source=f"column {number}")

    def keys(self, clock: Clock) -> list[int]:
        """The columns that may tell apart the rows of one time."""
        others = self.having("coordinate", "counter", "text")
        return [
            i
            for i in others
            if self.titles[i] != clock.source
            and self.titles[i].lower() not in (*names.STEPS, "", "index")
        ]

    def geometry(self) -> Geometry | None:
        """The point of each row."""
        along = {
            names.direction_of(self.titles[i]) or 0: i for i in self.having("coordinate")[::-1]
        }
        indices = [along[direction] for direction in sorted(along)]
        titles = tuple(self.titles[index] for index in indices)
        return Geometry(tuple(self.values[index] for index in indices), titles) if along else None

    def row_names(self) -> tuple[str, ...]:
        """From a column that gives each row its own label or number."""
        for index in self.having("text", "counter"):
            values = self.values[index]
            if len(np.unique(values)) == len(values) > 1 and self.titles[index].lower() not in (
                "",
                "index",
            ):
                return tuple(map(str, values.tolist()))
        return ()

    def matrix(self, indices: Sequence[int]) -> np.ndarray:
        """(rows, indices)."""
        if not indices:
            return np.empty((len(self.values[0]), 0))
        return np.stack([self.values[index] for index in indices], axis=1)

    def notes(self, kept: Sequence[int], clock: Clock | None = None) -> list[str]:
        """All notes so far, and one on the columns that are neither `kept` nor the clock."""
        used = set(kept)
        dropped = [
            f"{title or 'column 1'} ({REASONS.get(role, 'not at any time')})"
            for index, (title, role) in enumerate(zip(self.titles, self.roles))
            if index not in used and not (clock and clock.source in (title, f"column {index + 1}"))
        ]
        return [*self.earlier_notes, *([f"Left out {', '.join(dropped)}."] if dropped else [])]
