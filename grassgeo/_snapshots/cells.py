"""What is known of a field's cells, and whether those of another field are the same."""

import dataclasses
from typing import NamedTuple

import numpy as np

from grassgeo._host.notices import warn
from grassgeo._snapshots.geometry import Geometry

_PRINTED_DIGITS = 1e-5  # solvers print coordinates to six digits, so they agree to about this


class Reordering(NamedTuple):
    """`field.take(indices, axis)` puts the cells in order."""

    indices: np.ndarray
    axis: int


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """All of it is optional.

    Attributes:
        geometry: their places.
        names: one for each index of the field's last axis, such as a table's columns.
        parts: the variables or components that the field lists along `part_axis`.
    """

    geometry: Geometry | None = None
    names: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    part_axis: int = 0

    def without_axis(self, axis: int, count: int) -> "Cells":
        """For the field at one index of `axis`, which is one of its `count` axes."""
        geometry, parts = self.geometry, () if axis == self.part_axis else self.parts
        if geometry is not None:
            geometry = (
                None if axis in geometry.axes else geometry.shifted(-(axis < geometry.axes[0]))
            )
        names = () if axis == count - 1 else self.names
        return Cells(geometry, names, parts, self.part_axis - (axis < self.part_axis))

    def reordering(self, other: "Cells") -> Reordering | None:
        """How to put `other`'s cells in this order, if they are not. Other cells raise."""
        if self.geometry and other.geometry:
            indices = _matched_places(self.geometry, other.geometry)
            return None if indices is None else Reordering(indices, other.geometry.axes[0])
        if not self.names or not other.names or self.names == other.names:
            return None
        position = {name: index for index, name in enumerate(other.names)}
        if set(position) == set(self.names) and len(position) == len(self.names):
            return Reordering(np.array([position[name] for name in self.names]), -1)
        if set(position).isdisjoint(self.names):
            warn("The columns have other names than before, so they are matched by position.")
            return None
        odd = sorted(set(position) ^ set(self.names))
        raise ValueError(f"The columns differ: only one side has {', '.join(odd[:5])}.")


UNKNOWN_CELLS = Cells()


def _matched_places(ours: Geometry, theirs: Geometry) -> np.ndarray | None:
    if (
        ours.on_cells == theirs.on_cells
        and _equal(ours.coordinates, theirs.coordinates)
        and (not ours.on_cells or _equal(ours.mesh or (), theirs.mesh or ()))
    ):
        return None
    if ours.size != theirs.size:
        raise ValueError(f"The grid has {theirs.size} points or cells in place of {ours.size}.")
    wanted, given = np.nan_to_num(ours.places()), np.nan_to_num(theirs.places())
    rounding = 2 * np.finfo(np.float32).eps * np.abs(wanted).max()
    tolerance = _PRINTED_DIGITS * np.ptp(wanted, axis=0).max() + rounding
    if np.abs(wanted - given).max() <= tolerance:
        return None
    if len(theirs.axes) == 1:
        indices = np.empty(len(wanted), np.intp)
        indices[np.lexsort(wanted.T)] = np.lexsort(given.T)
        distinct = len(np.unique(wanted, axis=0)) == len(wanted)
        if np.abs(wanted - given[indices]).max() <= tolerance:
            if distinct:
                return indices
            raise ValueError("The points are in another order, and some coincide.")
    if _deforms(ours, theirs):
        warn("The mesh has the same cells but its points have moved, so values follow the cells.")
        return None
    distance = np.abs(wanted - given).max()
    raise ValueError(f"The points of the grid differ, by up to {distance:.3g}.")


def _deforms(ours: Geometry, theirs: Geometry) -> bool:
    if ours.mesh and theirs.mesh:
        return _equal(ours.mesh, theirs.mesh)
    curved = all(array.ndim > 2 and array.shape == ours.shape for array in ours.coordinates)
    return curved and ours.shape == theirs.shape


def _equal(left: tuple[np.ndarray, ...], right: tuple[np.ndarray, ...]) -> bool:
    return len(left) == len(right) and all(
        a is b or np.array_equal(a, b) for a, b in zip(left, right)
    )
