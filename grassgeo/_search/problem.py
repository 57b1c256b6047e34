"""The fitting problem in the form that the search works on: POD coordinates and centred time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from grassgeo import loss
from grassgeo._geodesic import Geodesic
from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import epsilon, matmul, midpoints, nonzero
from grassgeo._linalg.sharding import varying_like
from grassgeo._linalg.trees import cast

_DAMPING = 0.3  # times the cost: without it, faint features take huge steps
_FEW_FEATURES = 80  # up to here the preconditioner forms every rotation


class Problem(NamedTuple):
    """Features with orthogonal rows of falling energy, which sum to 1 with `outside`."""

    Y: Array  # (m, K): run after run, each in order of time; then perhaps columns of zeros
    tau: Array  # (K,), from -1/2 to 1/2. It falls where a run begins, and is level in the padding
    size: Array  # the number of snapshots, without the padding
    energies: Array  # (m,)
    outside: Array  # the energy of the features that are left out
    tiny: Array  # whether the error can fall to where `loss._squared_error` cancels

    @classmethod
    def of(cls, Y: Array, tau: Array, rank: Array, count: Array | None = None) -> "Problem":
        """From features (m, K) in POD coordinates with unit norm."""
        count = jnp.asarray(len(tau) if count is None else count, Y.dtype)
        zero = varying_like(jnp.zeros((), Y.dtype), Y)
        problem = cls(Y, tau, count, jnp.sum(Y**2, axis=1), zero, jnp.array(False))
        return problem._replace(tiny=problem.can_vanish(2 * rank))

    def can_vanish(self, modes: Array) -> Array:
        """Whether a path within so many modes can have a `tiny` error."""
        return loss._cancels(pod_energy(self.energies, modes) + self.outside)

    def links(self) -> Array:
        """(K - 1,): 1 where a snapshot and the next are neighbours in one run, and else 0."""
        return (jnp.diff(self.tau) > 0).astype(self.Y.dtype)

    def between(self) -> tuple[Array, Array]:
        """The averages (m, K - 1) of neighbours in a run, or else zeros, and their times."""
        return midpoints(self.Y) * self.links()[None], midpoints(self.tau)

    def leading(self, count: int) -> "Problem":
        """The same cost, for geodesics that stay inside the first `count` features."""
        outside = self.outside + jnp.sum(self.energies[count:])
        return self._replace(Y=self.Y[:count], energies=self.energies[:count], outside=outside)

    def in_single(self, rank: Array) -> "Problem":
        """The same in float32."""
        single = cast(self, jnp.float32)
        return single._replace(tiny=single.can_vanish(2 * rank))

    def cost(self, geodesic: Geodesic) -> Array:
        """The squared relative error."""
        return loss._squared_error(geodesic, self.Y, self.tau, self.outside, self.tiny)

    def preconditioner(self, _: Geodesic) -> Callable[[Geodesic, Array, Geodesic], Geodesic]:
        """The same wherever the search starts."""
        return self.precondition

    def precondition(self, geodesic: Geodesic, cost: Array, gradient: Geodesic) -> Geodesic:
        """Divide the gradient by an estimate of the curvature.

        A step of the frame T is a rotation of the feature space, (G T^T - T G^T) T, and turning
        feature a into feature b has a curvature near e_a + e_b. Rotations among the faint
        features past about 3r hardly move the frame, so a large problem does not form them.
        """
        frame, slope = geodesic.frame, gradient.frame
        damping = _DAMPING * cost + epsilon(cost) ** 2
        head = len(frame) if len(frame) <= _FEW_FEATURES else 3 * len(geodesic.angles) + 8
        rotation = matmul(slope, frame[:head].T)
        if head >= len(frame):
            rotation -= rotation.T
        else:
            rotation -= matmul(frame, slope[:head].T)
        rotation /= self.energies[:, None] + self.energies[None, :head] + damping
        step = matmul(rotation, frame[:head])
        if head < len(frame):
            step = step.at[:head].add(-matmul(rotation[head:].T, frame[head:]))
        curvature = angle_curvature(geodesic.compress(self.Y, self.tau), self.tau)
        # The curvature of an angle is 2 mean(tau^2) = 1/6 of its column's energy.
        return Geodesic(step, gradient.angles / (curvature + damping / 6))


def leading_count(rank: int, total: int) -> int:
    """How many of `total` features hold nearly all of a good frame."""
    return max(3 * rank, 2 * rank + 8, total // 8)


def angle_curvature(coordinates: Array, tau: Array) -> Array:
    """The Gauss-Newton curvature (r,) of the squared error in each angle."""
    return 2 * matmul(coordinates**2, tau**2)


def pod_energy(energies: Array, rank: Array) -> Array:
    """The energy that the first `rank` features leave out."""
    return jnp.sum(jnp.where(jnp.arange(len(energies), dtype=rank.dtype) < rank, 0, energies))


def pod_coordinates(Y: Array, also_span: Array) -> tuple[Array, Array]:
    """Orthonormal modes (n, m), and `Y` (n, K) in them: (m, K), orthogonal rows of falling energy.

    The modes span the data and the columns of `also_span` (n, p), and m = min(n, K + p).
    """
    n, count = Y.shape
    if n > count + also_span.shape[1]:
        span = lapack.q_factor(jnp.concatenate([Y, also_span], axis=1))
        modes, Y = pod_coordinates(matmul(span.T, Y), matmul(span.T, also_span))
        return matmul(span, modes), Y

    def decompose() -> tuple[Array, Array]:
        modes = lapack.left_singular_vectors(Y)
        return modes, matmul(modes.T, Y)

    # Features from `fit` are in that form already, and the decomposition can outlast the search.
    return lax.cond(_is_pod(Y), lambda: (varying_like(jnp.eye(n, dtype=Y.dtype), Y), Y), decompose)


def _is_pod(Y: Array) -> Array:
    """Whether Y Y^T is diagonal and falling, judged by its product with one irregular vector."""
    norms, root_eps = jnp.linalg.norm(Y, axis=1), epsilon(Y) ** 0.5
    sizes = nonzero(norms + root_eps * norms[0])
    probe = jnp.cos(jnp.arange(len(Y), dtype=Y.dtype) ** 2) / sizes
    crosstalk = matmul(Y, matmul(probe, Y)) - norms**2 * probe
    orthogonal = jnp.all(jnp.abs(crosstalk) <= 4 * root_eps * len(Y) ** 0.5 * sizes)
    return orthogonal & jnp.all(jnp.diff(norms) <= root_eps * sizes[1:])


def order_of_runs(tau: Array) -> Array:
    """Indices that sort times, with the second snapshot at each time in a second run, and so on."""
    order = jnp.argsort(tau, stable=True)
    earlier = jnp.searchsorted(tau[order], tau[order]).astype(jnp.int32)
    return order[jnp.argsort(jnp.arange(len(tau), dtype=jnp.int32) - earlier, stable=True)]
