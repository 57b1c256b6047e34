"""Type aliases for the arrays that the library takes, and tests for JAX arrays."""

import sys
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard, TypeVar, Union

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:  # reading a file must not have to import JAX, and xarray is optional
    import jax
    from xarray import DataArray as DataArray
else:
    DataArray = object

HostOrDevice = Union[np.ndarray, "jax.Array"]
SameKind = TypeVar("SameKind", np.ndarray, "jax.Array")  # a result in the library of its argument
Box = tuple[slice, ...]  # part of an array: a slice with a start and a stop for each axis

# An array of any library, a DataArray, a DataFrame or `Snapshots`, and a result in that container.
# These take more forms than a type can list, so they are checked at run time.
SnapshotsLike = Any
TimesLike = ArrayLike  # numbers, dates or time spans; one or several
PointsLike = ArrayLike | tuple[ArrayLike, ...]  # flat indices, those for each axis, or a mask


class Sliceable(Protocol):
    """An array, in memory or on disk, whose parts can be read by slicing."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Writable(Sliceable, Protocol):
    """An array, in memory or on disk, whose parts can be read and assigned by slicing."""

    def __setitem__(self, index: Any, values: Any, /) -> None: ...


def is_jax(array: object) -> TypeGuard["jax.Array"]:
    """Whether `array` is a JAX array or a tracer. Does not import JAX."""
    return isinstance(array, getattr(sys.modules.get("jax"), "Array", ()))


def is_traced(array: object) -> bool:
    """Whether `array` is a tracer, as inside `jit`, `vmap` or `grad`."""
    return is_jax(array) and isinstance(array, sys.modules["jax"].core.Tracer)
