"""What a file holds, in the one form that every format gives."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from grassgeo._host.arrays import Sliceable, TimesLike
from grassgeo._snapshots.columns import Role
from grassgeo._snapshots.geometry import Geometry
from grassgeo._snapshots.labels import Coordinate
from grassgeo._snapshots.names import leaf
from grassgeo._snapshots.time_axis import Clock

_LISTED = 30  # names in a message


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file, still on disk if the format allows, and what the file says of it."""

    array: Sliceable
    time_axis: int | None = None
    clock: Clock | None = None  # along that axis; without one, the time of this snapshot
    dims: tuple[str, ...] | None = None
    coords: dict[str, Coordinate] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    role: Role | Literal["alias"] = "field"  # only fields are read without being named
    geometry: Geometry | None = None  # its axes are counted without time
    cell_names: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return tuple(int(size) for size in self.array.shape)

    @property
    def long_axes(self) -> int:
        """The number of axes longer than 1: MATLAB stores a vector as a matrix."""
        return sum(size > 1 for size in self.shape)

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, and any at all."""
        return np.dtype(self.array.dtype).kind in "biufc" and math.prod(self.shape) > 0

    def replace(self, **changes: object) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


class Step(NamedTuple):
    """One member of a series: a file, or a part of one. It is opened when it is needed."""

    name: str
    open: Callable[[], "Contents"]
    time: TimesLike = None  # where a listing gives it
    file: Path | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Contents:
    """The variables of one file by name, or the steps that it lists.

    Attributes:
        variables, notes: what it holds, and what was decided in opening it.
        steps: in place of variables, for a file that is a series.
        time: the one time that the file states for all it holds.
        on_points: whether the variables are values on the same points, as a table's columns and a
            mesh's arrays are. They are then stacked unless some are named, and are one snapshot
            unless they have a time axis.
        doubt: why the file must not be read unless the user says where time is.
        sources: other files that hold its data.
    """

    variables: dict[str, Variable] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    steps: Sequence[Step] = ()
    time: Clock | None = None
    on_points: bool = False
    ambiguity: str | None = None
    sources: Sequence[Path] = ()

    def replace(self, **changes: object) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def listing(self, names: Iterable[str] | None = None) -> str:
        """Names with their shapes, for a message."""
        if names is None:
            names = [name for name, item in self.variables.items() if item.role != "alias"]
        entries = [f"{name} {self.variables[name].shape}" for name in names]
        more = [f"and {len(entries) - _LISTED} more"] if len(entries) > _LISTED else []
        return ", ".join(entries[:_LISTED] + more) or "nothing"

    def resolve(self, name: str, where: object) -> list[str]:
        """The variables that `name` means: by its path, its last part, or as a vector's stem."""
        for exact in name, name.lstrip("/"):
            if exact in self.variables:
                return [exact]
        endings = [key for key in self.variables if key.endswith(f"/{name}")]
        if len(endings) > 1:
            raise ValueError(f"{name!r} could be any of {self.listing(endings)}. Give its path.")
        found = endings or [
            key for key in self.variables if re.fullmatch(rf"(.*/)?{re.escape(name)}:\d", key)
        ]
        if not found and self.on_points:
            if leaf(name) in self.variables:  # its path in the HDF5 file behind an XDMF one
                return [leaf(name)]
            if column := re.fullmatch(r"column([1-9]\d*)", name):
                found = list(self.variables)[int(column[1]) - 1 :][:1]
        if not found:
            raise ValueError(f"{where} has no variable {name!r}. It holds: {self.listing()}.")
        return found

    def find(self, name: str, where: object) -> Variable:
        """The variable `name`, or an error that lists the others."""
        return self.variables[self.resolve(name, where)[0]]


class Hints(NamedTuple):
    """What the caller knows. Only tables need it, since their shape says so little."""

    in_series: bool = False
    rows_are_times: bool = False
    time_column: int | None = None  # counted from 1


NO_HINTS = Hints()


class Format(NamedTuple):
    """How to tell a kind of file, and how to open it."""

    suffixes: tuple[str, ...]
    open: Callable[..., Contents]  # takes the path
    signature: bytes | None = None  # a pattern that matches at the start of such a file
    takes_hints: bool = False


def single_time(time: TimesLike, source: str, units: str | None = None) -> Clock:
    """The clock of one snapshot."""
    return Clock(np.ravel(time), units, source)
