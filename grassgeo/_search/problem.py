"""The fitting problem in the form that the search works on.

The snapshots are given by their features Y (m, K), their coordinates in m POD modes, and are scaled
to unit norm. Time is measured from the middle of the window, where the angles and the frame are
least coupled. The cost of a geodesic V is its squared relative error,

    1 - sum_j ||V(tau_j)^T y_j||^2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from grassgeo import loss
from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg import lapack
from grassgeo._linalg.arithmetic import epsilon, matmul, midpoints, nonzero
from grassgeo._linalg.numpy_or_jax import Values, count_at_most
from grassgeo._linalg.sharding import varying_like
from grassgeo._linalg.trees import cast, library

# The preconditioner adds this multiple of the cost to every curvature, so that features of little
# energy take no huge steps.
_DAMPING = 0.3


class Problem(NamedTuple):
    """The data of a search: in JAX, or in NumPy between the programs of a fit.

    Attributes:
        Y: (m, K), with orthogonal rows of falling energy. The columns hold one run after another,
            each in order of time, and then perhaps zeros as padding.
        tau: (K,), from -1/2 to 1/2. It is constant in the padding.
        links: (K - 1,), 1 where a snapshot and the next belong to one run, and else 0.
        size: the number of snapshots, without the padding.
        energies: (m,), the squared norms of the rows of Y.
        outside: the energy of the features that are left out, 1 - sum(energies).
        use_residual: whether the error can become so small that the cost must be computed from
            the residual.
        lagged: sum_j y_{j+1} y_j^T over a whole series, in its leading features, if Y is only a
            sample of it. Noise would hide a slow rotation in the sample's own sum.
    """

    Y: Values
    tau: Values
    links: Values
    size: Values
    energies: Values
    outside: Array
    use_residual: Array
    lagged: Values = None

    @classmethod
    def of(
        cls, Y: Values, tau: Values, links: Values, rank: Values, count: int | None = None
    ) -> "Problem":
        """From features `Y` of unit norm, whose first `count` columns (or all) are snapshots."""
        xp = library(Y)
        count = xp.asarray(len(tau) if count is None else count, Y.dtype)
        zero = varying_like(xp.zeros((), Y.dtype), Y)
        links = links.astype(Y.dtype)
        problem = cls(Y, tau, links, count, xp.sum(Y**2, axis=1), zero, xp.array(False))
        return problem._replace(use_residual=problem._cost_can_cancel(rank))

    @classmethod
    def in_pod_coordinates(
        cls, Y: Array, tau: Array, also_span: Array, rank: int
    ) -> tuple[Array, "Problem"]:
        """The modes of `pod_coordinates`, and in them the problem for `Y` (n, K) of unit norm."""
        modes, Y = pod_coordinates(Y, also_span)
        order, links = order_of_runs(tau)
        return modes, cls.of(Y[:, order], tau[order], links, jnp.int32(rank))

    def _cost_can_cancel(self, rank: Array) -> Array:
        """Whether the least cost at this rank, that of POD(2r), would be lost to cancellation."""
        return loss._cancels(pod_energy(self.energies, 2 * rank) + self.outside)

    def neighbour_averages(self) -> tuple[Array, Array]:
        """The averages (m, K - 1) of neighbouring snapshots, and their times. Zero between runs."""
        return midpoints(self.Y) * self.links[None], midpoints(self.tau)

    def leading(self, count: int) -> "Problem":
        """The problem for geodesics that stay inside the first `count` features."""
        outside = self.outside + jnp.sum(self.energies[count:])
        return self._replace(Y=self.Y[:count], energies=self.energies[:count], outside=outside)

    def in_float32(self, rank: Array) -> "Problem":
        """The problem in float32."""
        rounded = cast(self, jnp.float32)
        return rounded._replace(use_residual=rounded._cost_can_cancel(rank))

    def cost(self, geodesic: Geodesic) -> Array:
        """The squared relative error."""
        return loss._squared_error(
            geodesic, self.Y, self.tau, outside=self.outside, use_residual=self.use_residual
        )

    def preconditioner(self, _: Geodesic) -> Callable[[Geodesic, Array, Geodesic], Geodesic]:
        """The preconditioner for conjugate gradient. It does not depend on the start."""
        return self.precondition

    def precondition(self, geodesic: Geodesic, cost: Array, gradient: Geodesic) -> Geodesic:
        """Divide the gradient by an estimate of the curvature.

        A step of the frame T along its gradient G is a rotation W T of the feature space, with
        the skew matrix W = G T^T - T G^T. Turning feature a into feature b has a curvature near
        the sum of their energies, so the step becomes W' T with

            W'[a, b] = W[a, b] / (energies[a] + energies[b] + damping).

        Rotations among the weak features past about 3r hardly move the frame. So only the first
        `strong` columns of W are formed.
        """
        frame = geodesic.frame
        slope = gradient.frame
        damping = _DAMPING * cost + epsilon(cost) ** 2
        strong = 3 * len(geodesic.angles) + 8
        rotation = matmul(slope, frame[:strong].T) - matmul(frame, slope[:strong].T)
        rotation /= self.energies[:, None] + self.energies[None, :strong] + damping
        step = matmul(rotation, frame[:strong])
        if strong < len(frame):
            step = step.at[:strong].add(-matmul(rotation[strong:].T, frame[strong:]))
        curvature = angle_curvature(geodesic.compress(self.Y, self.tau), self.tau)
        # The curvature of an angle is 2 mean(tau^2) = 1/6 of its column's energy.
        return Geodesic(step, gradient.angles / (curvature + damping / 6))


def leading_count(rank: int, total: int) -> int:
    """How many of `total` features hold nearly all of a good frame."""
    return max(3 * rank, 2 * rank + 8, total // 8)


def angle_curvature(coordinates: Array, tau: Array) -> Array:
    """The Gauss-Newton curvature (r,) of the squared error in each angle: 2 sum_j (tau_j z_j)^2."""
    return 2 * matmul(coordinates**2, tau**2)


def pod_energy(energies: Array, rank: Array) -> Array:
    """The energy that POD(rank) leaves out: the sum of `energies` past the first `rank`."""
    xp = library(energies, rank)
    return xp.sum(xp.where(xp.arange(len(energies), dtype=rank.dtype) < rank, 0, energies))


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

    # Users often pass POD coordinates, and their decomposition could take longer than the search.
    return lax.cond(_is_pod(Y), lambda: (varying_like(jnp.eye(n, dtype=Y.dtype), Y), Y), decompose)


def _is_pod(Y: Array) -> Array:
    """Whether Y Y^T is diagonal and falling, judged by its product with one irregular vector."""
    norms = jnp.linalg.norm(Y, axis=1)
    root_eps = epsilon(Y) ** 0.5
    sizes = nonzero(norms + root_eps * norms[0])
    probe = jnp.cos(jnp.arange(len(Y), dtype=Y.dtype) ** 2) / sizes
    off_diagonal = matmul(Y, matmul(probe, Y)) - norms**2 * probe
    orthogonal = jnp.all(jnp.abs(off_diagonal) <= 4 * root_eps * len(Y) ** 0.5 * sizes)
    return orthogonal & jnp.all(jnp.diff(norms) <= root_eps * sizes[1:])


def order_of_runs(tau: Array) -> tuple[Array, Array]:
    """Indices (K,) that arrange snapshots as runs, each in order of time, and their `links`.

    The first snapshot at each time goes to the first run, the second to the second, and so on.
    """
    order = jnp.argsort(tau, stable=True)
    first_at_its_time = len(tau) - count_at_most(-tau[order][::-1], -tau[order])
    run = jnp.arange(len(tau), dtype=jnp.int32) - first_at_its_time
    by_run = jnp.argsort(run, stable=True)
    return order[by_run], jnp.diff(run[by_run]) == 0
