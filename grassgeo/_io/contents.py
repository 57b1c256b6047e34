"""`Contents`, the description of a file that every reader returns, and the records it is made of.

Times are held in a `Clock`: their values, their units, and where they were found.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from grassgeo._data.snapshots.columns import Role
from grassgeo._data.snapshots.geometry import Geometry
from grassgeo._data.snapshots.labels import Coordinate
from grassgeo._data.snapshots.names import is_time, leaf
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._host.arrays import Sliceable, TimesLike

_MAX_LISTED_NAMES = 30  # in an error message


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file, and what the file says about it.

    Attributes:
        array: the values, still on disk if the format allows.
        time_axis: the axis of `array` that the file marks as time, if any.
        clock: the times along `time_axis`; without that axis, the time of this one snapshot.
        dims: the names of the axes, in formats that name them.
        coords: (dims, values, attrs) of each coordinate along those axes, by name.
        attrs: the array's metadata, such as its units.
        role: what the array is for. By default only fields are read. An "alias" repeats data that
            another variable holds: it can be asked for by name, but is never listed.
        geometry: where the values lie. Its `axes` are counted without the time axis.
        cell_names: a label for each index of the last axis other than time, such as sensor names.
    """

    array: Sliceable
    time_axis: int | None = None
    clock: Clock | None = None
    dims: tuple[str, ...] | None = None
    coords: dict[str, Coordinate] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    role: Role | Literal["alias"] = "field"
    geometry: Geometry | None = None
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
        """Whether the array holds numbers or booleans, and is not empty."""
        return np.dtype(self.array.dtype).kind in "biufc" and math.prod(self.shape) > 0

    def replace(self, **changes: object) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


class Step(NamedTuple):
    """One member of a series, not yet opened: a file, or the part of a file for one time.

    Attributes:
        name: what messages call it. Without times, the numbers in this name order the series.
        open: a function that reads its `Contents`.
        time: its time, if the file that lists it gives one.
        file: the file to name in an error if opening fails.
    """

    name: str
    open: Callable[[], "Contents"]
    time: TimesLike | None = None
    file: Path | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Contents:
    """The variables of one file by name, or the steps that it lists.

    Attributes:
        variables: the arrays, by their paths within the file.
        notes: sentences for the user on what was decided in opening the file.
        steps: in place of variables, for a file that describes a whole series.
        time: the one time that the file states for all it holds.
        on_points: whether the variables are values on the same points, as a table's columns and a
            mesh's arrays are. They are then stacked unless some are named, and are one snapshot
            unless they have a time axis.
        ambiguity: why the file must not be read unless the user gives the time axis, as a sentence
            that continues the file's name.
        doubt: what else the file could mean, as a warning unless the user says where time is.
        runs: if it is a table of several runs, the contents of each.
        in_groups: whether a slash in a name leads into a group. If not, it is text, as in dp/dx.
    """

    variables: dict[str, Variable] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    steps: Sequence[Step] = ()
    time: Clock | None = None
    on_points: bool = False
    ambiguity: str | None = None
    doubt: str | None = None
    runs: Sequence["Contents"] = ()
    in_groups: bool = False

    def replace(self, **changes: object) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def listed(self) -> dict[str, Variable]:
        """The variables without the aliases."""
        return {name: item for name, item in self.variables.items() if item.role != "alias"}

    def listing(self, names: Iterable[str] | None = None) -> str:
        """Text such as "u (50, 200), t (50,)" for `names`, by default for all but the aliases."""
        names = self.listed if names is None else names
        entries = [f"{name} {self.variables[name].shape}" for name in names]
        surplus = len(entries) - _MAX_LISTED_NAMES
        if surplus > 0:
            entries = [*entries[:_MAX_LISTED_NAMES], f"and {surplus} more"]
        return ", ".join(entries) or "nothing"

    def resolve(self, name: str, file_name: object) -> list[str]:
        """The keys of the variables that the user means by `name`.

        `name` may be a whole path ("run/u"), its end ("u"), the stem of a vector's components ("U"
        for "U:0" and "U:1"), or a table's "column3". Raises, naming `file_name`, if none matches.
        """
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
                number = int(column[1])
                found = list(self.variables)[number - 1 : number]
        if not found:
            raise ValueError(f"{file_name} has no variable {name!r}. It holds: {self.listing()}.")
        return found

    def find(self, name: str, file_name: object) -> Variable:
        """The first variable that `name` means. Raises, listing the variables, if there is none."""
        return self.variables[self.resolve(name, file_name)[0]]


class Hints(NamedTuple):
    """What the caller knows about a file. Only tables need it, since their shape says so little.

    Attributes:
        one_snapshot: whether the file is one of several, and so probably a single snapshot.
        rows_are_times: whether the user gave the rows as the time axis.
        time_column: the number, from 1, of the column that the user gave as the times.
    """

    one_snapshot: bool = False
    rows_are_times: bool = False
    time_column: int | None = None


NO_HINTS = Hints()


class Format(NamedTuple):
    """How to recognise a file format, and how to open it.

    Attributes:
        suffixes: the usual suffixes, in lower case.
        open: `open(path)`, or `open(path, hints)` if `takes_hints`.
        signature: a regular expression that matches the first bytes of such a file.
        takes_hints: whether `open` needs the caller's `Hints`.
        sources: `sources(path)` lists the other files that `open` may read.
    """

    suffixes: tuple[str, ...]
    open: Callable[..., Contents]
    signature: bytes | None = None
    takes_hints: bool = False
    sources: Callable[[Path], Iterable[Path]] | None = None


def single_time(time: TimesLike, source: str) -> Clock:
    """The clock of one snapshot. `source` says where `time` was found, for notes to the user."""
    return Clock(np.ravel(time), None, source)


def stated_time(attrs: Mapping[str, Any], source: str) -> Clock | None:
    """The first single number in `attrs` that is named like a time. `source` may use its {name}."""
    for name in filter(is_time, attrs):
        value = np.array(attrs[name])
        if value.size == 1 and value.dtype.kind in "fiu":
            return single_time(value, source.format(name=name))
    return None
