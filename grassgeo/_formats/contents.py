"""What a file holds, before anything is chosen from it."""

import dataclasses
import math
from typing import Any

import numpy as np


@dataclasses.dataclass
class Variable:
    """One array of a file, still on disk if the format allows."""

    array: Any
    time_axis: int | None = None  # where the file itself says so
    times: np.ndarray | None = None
    labelled: Any = None  # the DataArray, for a format that names its dimensions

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


@dataclasses.dataclass
class Contents:
    """The arrays of one file, by name."""

    variables: dict[str, Variable]
    notes: list[str] = dataclasses.field(default_factory=list)

    def listing(self, names: Any = None) -> str:
        """Names with their shapes, for a message."""
        names = self.variables if names is None else names
        return ", ".join(f"{name} {self.variables[name].shape}" for name in names) or "nothing"

    def find(self, name: str, where: object) -> Variable:
        """The variable `name`, or an error that lists the others."""
        if name.lstrip("/") not in self.variables and name not in self.variables:
            raise ValueError(f"{where} has no variable {name!r}. It holds: {self.listing()}.")
        return self.variables.get(name) or self.variables[name.lstrip("/")]
