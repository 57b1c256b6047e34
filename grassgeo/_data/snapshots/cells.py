"""The positions and names of a field's cells, and how to match them with another field's."""

import dataclasses
from typing import NamedTuple

import numpy as np

from grassgeo._data.snapshots.geometry import Geometry, float32_rounding
from grassgeo._host.notices import warn

# Points this close, relative to the extent of the grid, are the same; solvers print six digits.
_POSITION_TOLERANCE = 1e-5


class Reordering(NamedTuple):
    """A permutation of cells: `field.take(indices, axis)` puts them in the wanted order."""

    indices: np.ndarray
    axis: int


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """What is known about the cells of a field. Every attribute is optional.

    Attributes:
        geometry: their positions in space.
        names: one for each index of the field's last axis, such as a table's columns.
        parts: the names of the variables or components that the field lists along `part_axis`.
        part_axis: the axis of the field that `parts` describes.
    """

    geometry: Geometry | None = None
    names: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    part_axis: int = 0

    def without_axis(self, axis: int, ndim: int) -> "Cells":
        """The cells of the slice at one index of `axis`, for a field with `ndim` axes."""
        geometry = self.geometry
        if geometry is not None and axis in geometry.axes:
            geometry = None
        elif geometry is not None and axis < geometry.axes[0]:
            geometry = geometry.shifted(-1)
        names = () if axis == ndim - 1 else self.names
        parts = () if axis == self.part_axis else self.parts
        part_axis = self.part_axis - 1 if axis < self.part_axis else self.part_axis
        return Cells(geometry, names, parts, part_axis)

    def reordering(self, other: "Cells") -> Reordering | None:
        """The permutation that puts `other`'s cells in the order of these; None if none is needed.

        Cells are matched by position if both sides have a geometry, and else by name. Raises a
        ValueError if they are different cells.
        """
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
        unmatched = sorted(set(position) ^ set(self.names))
        raise ValueError(f"The columns differ: only one side has {', '.join(unmatched[:5])}.")


UNKNOWN_CELLS = Cells()


def _matched_places(ours: Geometry, theirs: Geometry) -> np.ndarray | None:
    """Indices with theirs.places()[indices] = ours.places(); None if the order can stay.

    Raises a ValueError if the places differ, unless one mesh is the other one deformed.
    """
    if (
        ours.on_cells == theirs.on_cells
        and _all_equal(ours.coordinates, theirs.coordinates)
        and (not ours.on_cells or _all_equal(ours.mesh or (), theirs.mesh or ()))
    ):
        return None
    if ours.size != theirs.size:
        raise ValueError(f"The grid has {theirs.size} points or cells in place of {ours.size}.")
    wanted = np.nan_to_num(ours.places())
    given = np.nan_to_num(theirs.places())
    rounding = 2 * float32_rounding(
        *(np.concatenate([x.ravel() for x in each.coordinates]) for each in (ours, theirs))
    )
    tolerance = _POSITION_TOLERANCE * np.ptp(wanted, axis=0).max() + rounding
    distance = np.abs(wanted - given).max()
    if distance <= tolerance:
        return None
    if len(theirs.axes) == 1:  # a list of points can be permuted, and a grid cannot
        indices = np.empty(len(wanted), np.intp)
        indices[np.lexsort(wanted.T)] = np.lexsort(given.T)
        if np.abs(wanted - given[indices]).max() <= tolerance:
            if len(np.unique(wanted, axis=0)) < len(wanted):
                raise ValueError("The points are in another order, and some coincide.")
            return indices
    if _same_topology(ours, theirs):
        warn("The mesh has the same cells but its points have moved, so values follow the cells.")
        return None
    raise ValueError(f"The points of the grid differ, by up to {distance:.3g}.")


def _same_topology(ours: Geometry, theirs: Geometry) -> bool:
    """Whether both are meshes with the same cells, or 3-D curvilinear grids of one shape."""
    if ours.mesh and theirs.mesh:
        return _all_equal(ours.mesh, theirs.mesh)
    curved = all(array.ndim > 2 and array.shape == ours.shape for array in ours.coordinates)
    return curved and ours.shape == theirs.shape


def _all_equal(left: tuple[np.ndarray, ...], right: tuple[np.ndarray, ...]) -> bool:
    """Whether two tuples hold equal arrays."""
    return len(left) == len(right) and all(
        a is b or np.array_equal(a, b) for a, b in zip(left, right)
    )
