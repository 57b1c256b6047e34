"""The user's mass @ dq/dt = rhs(t, q, args), on the flat real state of a `Layer`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from grassgeo._data.pod.encoding import Encoding, entries_of
from grassgeo._linalg.numpy_or_jax import Values, library, product
from grassgeo._linalg.trees import STATIC, PyTree
from grassgeo._rom.galerkin.program import Program, shape_of

Rhs = Callable[[Any, Any, PyTree], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """Any object as a static part of a pytree. It is compared by identity, and needs no hash."""

    value: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """F(t, state, args) = weight * rhs(t, offset + size * state, args). A pytree, in NumPy or JAX.

    The state has all n entries of the field, and is near 1 in norm whatever the user's units.
    Without a mass matrix, F is its rate of change over the window of time. Masked entries are zero
    in all three arrays.
    """

    offset: Values  # (n,)
    size: Values  # (n,)
    weight: Values  # (n,)
    rhs: Opaque = dataclasses.field(metadata=STATIC)
    field_shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    is_complex: bool = dataclasses.field(metadata=STATIC)

    def field(self, entries: Values) -> Values:
        """The field with these real `entries` (n,)."""
        plain = Encoding(self.field_shape, self.is_complex, None, self.offset, None)
        return plain.to_fields(entries[:, None], with_offset=False)[..., 0]

    def entries(self, field: Values) -> Values:
        """The inverse of `field`."""
        return entries_of(field[..., None], self.is_complex)[:, 0]

    def rate(self, t: Values, state: Values, args: PyTree, rhs: Rhs | None = None) -> Values:
        """F, (n,), with any other form of `rhs` in its place."""
        xp = library(state)
        field = self.field(self.offset + self.size * state)
        with jax.default_matmul_precision("highest"):
            rate = self.entries(xp.asarray((rhs or self.rhs.value)(t, field, args)))
        return self.weight * xp.where(self.weight != 0, rate, 0).astype(state.dtype)

    def program(self, args: PyTree) -> Program:
        """`rhs` as JAX traces it for such `args`. Raises unless it can, and gives one field."""
        q = jax.ShapeDtypeStruct(self.field_shape, jnp.result_type(1j if self.is_complex else 1.0))
        arguments = shape_of(0.0), q, jax.tree.map(shape_of, args)
        try:
            program = Program.of(self.rhs.value, *arguments)
        except Exception as error:
            raise Untraceable(
                "If rhs needs args, give them. "
                * (args is None)
                + f"JAX cannot trace rhs(t, q, args) for q of shape {q.shape} "
                f"({type(error).__name__}: {str(error).partition(chr(10))[0]}). If it is a "
                "polynomial in q, give its degree, with which it may be NumPy and SciPy. Else, and "
                "for hyper_reduce, write it with jax.numpy, without a Python `if` on values, and "
                "with arrays as args."
            ) from error
        self.check_result(jax.tree.unflatten(program.code.result, program.code.jaxpr.out_avals))
        return program

    def check_result(self, rate: Any) -> None:
        """Raise unless `rhs` has returned one field."""
        if getattr(rate, "shape", None) != self.field_shape:
            found = f"the shape {rate.shape}" if hasattr(rate, "shape") else type(rate).__name__
            raise ValueError(
                f"rhs returns {found}, but must return one field like q, {self.field_shape}."
            )
        if np.dtype(rate.dtype).kind == "c" and not self.is_complex:
            raise ValueError("rhs is complex, but the model's field is real. Return its real part.")


class Untraceable(ValueError):
    """An `rhs` that fails under JAX's tracing."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """F within the frame of one segment, from the full `rhs`."""

    equations: Equations
    frames: Values  # (m, n, 2r)

    def rate(self, segment: Array, t: Array, y: Array, args: PyTree) -> Array:
        """frame^T F(t, frame y, args), (2r,), for the frame of this `segment`."""
        frame = self.frames[segment]
        return product(self.equations.rate(t, product(frame, y), args), frame)
