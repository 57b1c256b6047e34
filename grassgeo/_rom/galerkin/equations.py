"""The user's dq/dt = rhs(t, q, args), as the rate of change F of the layer's flat real state."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters.partial_eval import dce_jaxpr

from grassgeo._data.pod.encoding import Encoding
from grassgeo._linalg.numpy_or_jax import Values, product
from grassgeo._linalg.trees import STATIC, PyTree, take

Rhs = Callable[[Array, Array, PyTree], Array]

_STATES_AT_ONCE = 16  # of the size of the field


@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """Any object as a static part of a pytree. It is compared by identity, and needs no hash."""

    value: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """F(t, state, args) = gain * rhs(t, offset + state / gain, args). A pytree.

    The state has all n entries of the field, as in a `Layer`: the masked ones are zero.
    """

    offset: Values  # (n,)
    gain: Values | None  # (n,), zero at masked entries. None for ones
    rhs: Opaque = dataclasses.field(metadata=STATIC)
    field_shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    is_complex: bool = dataclasses.field(metadata=STATIC)

    def rate(self, t: Array, state: Array, args: PyTree) -> Array:
        """F, (n,)."""
        encoding = Encoding(self.field_shape, self.is_complex, None, self.offset, self.gain)
        field = encoding.to_fields(state[:, None], with_offset=True, masked=0)[..., 0]
        rate = jnp.asarray(self.rhs.value(t, field, args))
        return encoding.encode(rate[..., None], state.dtype, with_offset=False)[:, 0]

    @functools.partial(jax.jit, static_argnames="args_vary")
    def projected_rates(
        self, modes: Array, times: Array, weights: Array, args: PyTree, args_vary: bool
    ) -> tuple[Array, Array]:
        """modes^T F (k, p) and ||F||^2 (k,), at the `times` (k,) and states `weights @ modes.T`.

        If `args_vary`, each of their leaves has a first axis of k.
        """

        def rate(each: tuple[Array, Array]) -> Array:
            index, state = each
            return self.rate(times[index], state, take(args, index) if args_vary else args)

        count = len(times)
        groups = math.ceil(count / _STATES_AT_ONCE)
        members = np.resize(np.arange(count, dtype=np.int32), (groups, math.ceil(count / groups)))

        def of_group(own: Array) -> tuple[Array, Array]:
            rates = lax.map(rate, (own, product(weights[own], modes.T)))
            return product(rates, modes), jnp.sum(rates**2, axis=1)

        overlaps, squares = lax.map(of_group, members)
        return overlaps.reshape(members.size, -1)[:count], squares.ravel()[:count]

    def uses_time(self, args: PyTree) -> bool:
        """Whether t enters `rhs`. Its program shows that, where samples could miss it."""
        state = jax.ShapeDtypeStruct(self.offset.shape, jnp.result_type(float))
        traced = jax.make_jaxpr(lambda t, own, *rest: own.rate(t, *rest))(0.0, self, state, args)
        return dce_jaxpr(traced.jaxpr, [True])[1][0]

    def checked_dtype(self, args: PyTree) -> np.dtype:
        """The dtype that `rhs` returns for `args`. Raises unless JAX traces it to one field."""
        q = jax.ShapeDtypeStruct(self.field_shape, jnp.result_type(1j if self.is_complex else 1.0))
        try:
            rate = jax.eval_shape(lambda *x: self.rhs.value(*x), jnp.zeros(()), q, args)
        except Exception as error:
            hint = " If it needs args, give them." if args is None else ""
            raise ValueError(
                f"JAX cannot trace rhs(t, q, args) for q of shape {q.shape}: "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]} Write it with "
                f"jax.numpy, without a Python `if` on values, and with arrays as args.{hint}"
            ) from error
        if getattr(rate, "shape", None) != q.shape:
            found = f"the shape {rate.shape}" if hasattr(rate, "shape") else type(rate).__name__
            raise ValueError(f"rhs returns {found}, but must return one field like q, {q.shape}.")
        if rate.dtype.kind == "c" and not self.is_complex:
            raise ValueError("rhs is complex, but the model's field is real. Return its real part.")
        return rate.dtype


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


def args_at(args: Callable[[Array], PyTree], times: Array) -> PyTree:
    """The values of the function `args` at `times` (k,), along a first axis."""
    try:
        return jax.vmap(args)(times)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            "JAX cannot trace args as a function of the time. Write it with jax.numpy, such as "
            "jnp.interp for a table, and jnp.where in place of `if`."
        ) from error
