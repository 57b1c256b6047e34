"""Match the cells of one field with those of another, by their places or their names."""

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


def by_place(ours: Geometry, theirs: Geometry) -> Reordering | None:
    """What puts `theirs` in the order of `ours`; None if they are. Raises for other places."""
    indices = _matched_places(ours, theirs)
    return None if indices is None else Reordering(indices, theirs.axes[0])


def by_name(ours: tuple[str, ...], theirs: tuple[str, ...]) -> Reordering | None:
    """`by_place` for the names along a field's last axis, which either side may lack."""
    if not ours or not theirs or ours == theirs:
        return None
    position = {name: index for index, name in enumerate(theirs)}
    if set(position) == set(ours) and len(position) == len(ours):
        return Reordering(np.array([position[name] for name in ours]), -1)
    if set(position).isdisjoint(ours):
        warn("The columns have other names than before, so they are matched by position.")
        return None
    unmatched = sorted(set(position) ^ set(ours))
    raise ValueError(f"The columns differ: only one side has {', '.join(unmatched[:5])}.")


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
