"""The kinds of array that the host code meets."""

import sys
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard, TypeVar, Union

import numpy as np

if TYPE_CHECKING:  # reading a file must not have to import JAX
    import jax

HostOrDevice = Union[np.ndarray, "jax.Array"]
SameKind = TypeVar("SameKind", np.ndarray, "jax.Array")  # NumPy for NumPy, and JAX for JAX
Box = tuple[slice, ...]  # part of an array: a slice with a start and a stop for each axis

# These take more forms than a type can list. Each has one function that checks it.
SnapshotsLike = Any  # an array of any library, a DataArray, a DataFrame or `Snapshots`
TimesLike = Any  # numbers, dates or time spans; one or several
FieldLike = Any  # whatever broadcasts over a field
PointsLike = Any  # flat indices, indices for each axis, or a boolean field

LikeInput = Any  # NumPy for NumPy, JAX for JAX and xarray for xarray
DataArray = Any  # xarray is optional, so its class cannot be named here


class Sliceable(Protocol):
    """An array, in memory or not, that gives its parts when it is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Writable(Sliceable, Protocol):
    """One that also takes them."""

    def __setitem__(self, index: Any, values: Any, /) -> None: ...


def is_jax(array: object) -> TypeGuard["jax.Array"]:
    """Whether `array` is a JAX array or a tracer."""
    return isinstance(array, getattr(sys.modules.get("jax"), "Array", ()))


def is_traced(array: object) -> bool:
    """Whether `array` stands for a value inside a JAX transformation."""
    return is_jax(array) and isinstance(array, sys.modules["jax"].core.Tracer)
