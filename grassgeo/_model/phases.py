"""The phases of new snapshots under an aligned model, for NumPy, JAX and traced arrays.

Finding a clock involves a discrete search, which runs in NumPy. Under a JAX transformation it is a
callback to the host. Its derivative is that of the implicit function theorem: the callback also
returns how the phases move with the snapshots, and that linear map is applied in JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from grassgeo._alignment.alignment import Alignment
from grassgeo._host.arrays import HostOrDevice, is_traced
from grassgeo._host.devices import to_host
from grassgeo._linalg.arithmetic import matmul


def find_phases(alignment: Alignment, weights: HostOrDevice, times: HostOrDevice) -> HostOrDevice:
    """The phases (K,) of the run with the `weights` (p, K) in the stored modes at `times` (K,).

    Times and phases are in units of the model's window of time. The result is traced if an
    argument is, and else in NumPy.
    """
    if alignment.degree == 0:
        return times
    if not (is_traced(weights) or is_traced(times)):
        return alignment.phases_of(to_host(weights).astype(float).T, np.asarray(times, float))

    dtype = weights.dtype
    count = len(times)
    terms = min(alignment.degree + 1, count)

    def on_host(weights: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = np.asarray(weights, float).T
        times = np.asarray(times, float)
        if not (np.isfinite(rows).all() and len(np.unique(times[np.isfinite(times)])) == count):
            # A callback cannot raise a useful error, so bad input gives NaN.
            return tuple(np.full(each.shape, np.nan, dtype) for each in results)
        phases = alignment.phases_of(rows, times)
        return tuple(x.astype(dtype) for x in (phases, *alignment.sensitivity(rows, times, phases)))

    shapes = (count,), (count, terms), (terms, count), weights.shape[::-1]
    results = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    constants = lax.stop_gradient((jnp.asarray(weights), jnp.asarray(times, dtype)))
    phases, left, right, slopes = jax.pure_callback(
        on_host, results, *constants, vmap_method="sequential"
    )
    # This is exactly zero, and carries the derivative.
    change = jnp.sum(slopes * (weights - constants[0]).T, axis=1)
    return phases + matmul(left, matmul(right, change))
