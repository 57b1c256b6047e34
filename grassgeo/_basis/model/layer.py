"""`Layer`: a fitted basis as a pytree, in the user's units and in the shape of their field.

    z = V(t)^T (gain * (q - reference)),    q ~ reference + V(t) z / gain

V is a geodesic of the size of the state, and is all that training changes. Its rows at masked cells
are zero, as their gain is, so the layer needs no indices and all its leaves are real numbers.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from grassgeo._basis.alignment.matching import SAME_MATCH, Spline, best_match
from grassgeo._basis.alignment.template import Run, ShapeMap
from grassgeo._basis.model.arguments import hint_at_runs
from grassgeo._basis.model.phases import phase_dtype
from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.snapshots.tiles import real_dtype
from grassgeo._data.snapshots.times import Window, warn_if_outside
from grassgeo._geodesics.base import apply_along
from grassgeo._geodesics.piecewise import AnyGeodesic
from grassgeo._geodesics.segments import Bases, Operation
from grassgeo._geodesics.single import BATCH_HINT
from grassgeo._host.arrays import TimesLike, is_jax, is_traced
from grassgeo._host.devices import known
from grassgeo._linalg.arithmetic import common_float
from grassgeo._linalg.numpy_or_jax import Values, product
from grassgeo._linalg.trees import STATIC
from grassgeo._public import public_in


class PhaseFinder(NamedTuple):
    """The template of an aligned model, with the q fixed modes in which it compares snapshots."""

    modes: Values  # (n, q)
    shape_map: ShapeMap
    template: Spline  # over phases in units of the window of time
    is_periodic: Values  # 1 or 0, since all leaves are real numbers

    @jax.jit
    def phases(self, states: Array, near: Array | None) -> Array:
        """The `best_match` (k,) of each of the `states` (n, k)."""
        weights = product(states.T, self.modes.astype(states.dtype))
        shapes = self.shape_map.apply(Run(None, weights)).shapes
        if near is not None:
            return best_match(self.template, shapes, near)
        first = jnp.full(len(shapes), self.template.nodes[0], shapes.dtype)
        margin = SAME_MATCH * self.is_periodic.astype(shapes.dtype)
        return best_match(self.template, shapes, first, margin)


class Constants(NamedTuple):
    """The arrays of a `Layer` that are never trained."""

    knots: Values  # (m + 1,), times or phases in units of the window of time
    offset: Values  # (n,), the reference
    gain: Values | None  # (n,): sqrt(weight) / scale, and zero at masked cells. None for ones
    phase_finder: PhaseFinder | None  # None unless the model is aligned


@public_in("grassgeo")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Layer:
    """A fitted basis for `jit`, `vmap`, `scan` and `grad`. A pytree, which `model.layer` gives.

    `riemannian` and `riemannian_adam` train its basis and nothing else, and
    `model.with_layer(layer)` makes a model of it again.

    Fields are in physical units, with the batch on the leading axes. Masked cells are ignored on
    the way in, and NaN on the way out. For an aligned model `t` is the phase. If the fit's times
    were dates, `t` is NumPy's dates, or else the seconds since the first. Times well outside the
    fitted ones draw a warning, unless they are traced.
    """

    _path: AnyGeodesic  # with the knots 0, 1, ..., m, so that other knots do not compile again
    _constants: Constants
    _field_shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    _is_complex: bool = dataclasses.field(metadata=STATIC)
    # Static, since float32 may not hold the first time.
    _window: Window = dataclasses.field(metadata=STATIC)

    # The fields that the optimisers leave as they are.
    _constant_fields: ClassVar[tuple[str, ...]] = ("_constants",)

    def compress(self, q: ArrayLike, t: TimesLike) -> Array:
        """The coordinates (*batch, r) of the fields `q` (*batch, *field) at the times `t`.

        `t` is broadcast to (*batch,).
        """
        states, batch = self._encode(q)
        Z = self._apply(Bases.compress, states, t, batch)
        return Z.T.reshape(*batch, len(Z))

    def decompress(self, z: ArrayLike, t: TimesLike) -> Array:
        """The fields (*batch, *field) with the coordinates `z` (*batch, r) at the times `t`."""
        z = jnp.asarray(z)
        rank = self._path.angles.shape[-1]
        if z.shape[-1:] != (rank,) or jnp.iscomplexobj(z):
            raise ValueError(
                f"z is {z.dtype} of shape {z.shape}, but the layer takes real coordinates "
                f"(*batch, {rank}). The batch comes first, and a phase goes in t."
            )
        Z = z.reshape(-1, rank).T.astype(self._dtype(z))
        return self._decode(self._apply(Bases.decompress, Z, t, z.shape[:-1]), z.shape[:-1])

    def project(self, q: ArrayLike, t: TimesLike) -> Array:
        """The closest that the basis comes to each of the fields `q` (*batch, *field) at `t`."""
        states, batch = self._encode(q)
        return self._decode(self._apply(Bases.project, states, t, batch), batch)

    def phase(self, q: ArrayLike, near: TimesLike | None = None) -> Array:
        """The phase (*batch,) of each of the fields `q` (*batch, *field), for an aligned model.

        It is where the model's template is most like that field alone, within the fitted phases.
        A periodic flow matches once in each period: `near`, which is broadcast to (*batch,), picks
        the match that is closest to it. By default it is the first, from which a run can go on.
        """
        finder = lax.stop_gradient(self._constants.phase_finder)
        if finder is None:
            raise ValueError("Only an aligned model has phases. Fit with align=True, or use t.")
        states, batch = self._encode(q)
        if near is not None:
            near = self._broadcast(self._tau(near), batch).astype(states.dtype)
        window = self._window.numeric
        phase_dtype(window, states)
        return (float(window.origin) + window.span * finder.phases(states, near)).reshape(batch)

    def __repr__(self) -> str:
        angles = getattr(self._path.angles, "shape", None)  # JAX also builds layers of masks
        aligned = ", aligned" if self._constants.phase_finder else ""
        kind = "complex field" if self._is_complex else "field"
        return f"Layer({kind}={self._field_shape}, angles={angles}{aligned})"

    def _encoding(self) -> Encoding:
        offset, gain = lax.stop_gradient((self._constants.offset, self._constants.gain))
        return Encoding(self._field_shape, self._is_complex, None, offset, gain)

    def _dtype(self, values: Array) -> np.dtype:
        """The real dtype of the results for `values`. Raises for a stack of layers."""
        offset = self._constants.offset
        if offset.ndim != 1:
            raise ValueError(f"This is a stack of {offset.shape[:-1]} layers. {BATCH_HINT}")
        return real_dtype(common_float(offset.dtype, values.dtype))

    def _encode(self, q: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        """The states (n, k) of the fields `q`, and the shape of their batch."""
        q = jnp.asarray(q if is_jax(q) else np.ma.filled(np.asanyarray(q) * 1.0, np.nan))
        field = self._field_shape
        batch = q.shape[: max(q.ndim - len(field), 0)]
        if q.shape != (*batch, *field):
            raise ValueError(
                f"q has the shape {q.shape}, but must end in the shape of the layer's field, "
                f"{field}. Put the axes of the batch, time among them, first."
                + hint_at_runs(field, q.shape[1 - len(field) :])
            )
        dtype = self._dtype(q)
        encoding = self._encoding()
        encoding.check_real(q.dtype)
        # Field by field, which keeps the batch first in memory. The transposes then cancel.
        fields = q.reshape(math.prod(batch), *field, 1)
        return jax.vmap(lambda one: encoding.encode(one, dtype)[:, 0])(fields).T, batch

    def _decode(self, states: Array, batch: tuple[int, ...]) -> Array:
        decode = functools.partial(self._encoding().to_fields, with_offset=True)
        return jax.vmap(decode)(states.T[..., None]).reshape((*batch, *self._field_shape))

    def _tau(self, t: TimesLike) -> Values:
        """Times or phases in units of the window: in NumPy, unless they are traced."""
        return self._window.numeric.normalize(self._window.in_numbers(known(t)))

    def _broadcast(self, tau: Values, batch: tuple[int, ...]) -> Array:
        """`tau` (k,) for a flattened `batch`."""
        tau = jnp.asarray(tau)
        sizes = zip(reversed(tau.shape), reversed(batch))
        if tau.ndim > len(batch) or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"The times have the shape {tau.shape}, which does not broadcast to that of the "
                f"batch, {batch}. Give one time, or one for each member."
            )
        return jnp.broadcast_to(tau, batch).ravel()

    def _apply(
        self, operation: Operation, columns: Array, t: TimesLike, batch: tuple[int, ...]
    ) -> Array:
        knots = lax.stop_gradient(self._constants.knots)
        tau = self._tau(t)
        if self._constants.phase_finder is None:
            warn_if_outside(tau)
        elif not (is_traced(tau) or is_traced(knots)):  # the fitted phases end at the outer knots
            first, last = known(knots)[[0, -1]]
            warn_if_outside((tau - first) / (last - first))
        return apply_along(operation, self._path, knots, columns, self._broadcast(tau, batch)[None])
