"""Restarts run in parallel, and in turn only when memory demands it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose, assert_array_equal

from grassgeo import cg, solve
from grassgeo._search import restarts
from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions
from grassgeo._search.piecewise.joints import Joints
from tests.helpers import features

KEY = jax.random.key(0)
COUNT = 7  # of restarts: no other axis in these tests has this length


def loop_shapes(jaxpr):
    """The shapes that the `while` loops of a program carry, at any depth."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield [variable.aval.shape for variable in equation.outvars]
    for inner in subjaxprs(jaxpr):
        yield from loop_shapes(inner)


@pytest.mark.parametrize(
    ("options", "stages"),
    [
        ({}, 2),  # the coarse and the final one
        ({"race": True}, 1),
        ({"init": "random", "solver": "adam"}, 1),
        ({"segments": 3}, 3),  # the screening, and both of the single geodesic
    ],
    ids=str,
)
def test_every_shared_stage_is_one_batched_loop(monkeypatch, options, stages):
    sizes = []

    def counting(solver, cost, starts, run=cg.run_restarts):
        sizes.append(len(jax.tree.leaves(starts)[0]))
        return run(solver, cost, starts)

    monkeypatch.setattr(cg, "run_restarts", counting)
    Y, tau = features(n=9, count=31)  # a shape of its own, so that it is traced here
    program = jax.make_jaxpr(lambda Y: solve(KEY, Y, tau, 2, restarts=COUNT, **options).error)(Y)
    assert sizes == [COUNT] * stages
    # A solver's loop carries its last 10 or 100 costs: here, for all restarts at once.
    recent_costs = {(COUNT, steps) for steps in (10, 100)}
    assert sum(bool(recent_costs & set(shapes)) for shapes in loop_shapes(program.jaxpr)) == stages


class Nearest:
    """The frame nearest to a matrix. The optimum is that matrix's polar factor."""

    target = np.random.default_rng(0).normal(size=(6, 2)).astype("f4")

    def cost(self, point):
        return jnp.sum((point.bases - self.target) ** 2)

    def preconditioner(self, _):
        return None


@pytest.mark.parametrize("batch_size", [5, 2, 1])
def test_smaller_batches_give_the_same_results(batch_size):
    options = SearchOptions.checked(padded_rank=2, **FIT_DEFAULTS | {"stall_tol": 0})
    options = options.in_dtype(jnp.float32).in_batches_of(batch_size)
    frames = np.linalg.qr(np.random.default_rng(1).normal(size=(5, 6, 2)))[0].astype("f4")
    chosen = np.array([True, False, True, True, False])
    starts = restarts.as_results(Joints(jnp.asarray(frames)), options)
    runs = jax.jit(lambda: restarts.resume(Nearest(), starts, options, chosen=jnp.array(chosen)))()
    left, _, right = np.linalg.svd(Nearest.target, full_matrices=False)
    assert_allclose(runs.point.bases[chosen], [left @ right] * 3, atol=2e-3)
    assert_array_equal(runs.point.bases[~chosen], frames[~chosen])
    assert_array_equal(runs.steps > 0, chosen)


def test_a_non_finite_restart_never_wins():
    assert restarts.argmin_finite(np.array([np.nan, 0.5, 0.2, np.inf])) == 2


@pytest.mark.parametrize(
    ("features", "count", "rank", "expected"),
    [(600, 800, 200, 5), (200, 100_000, 20, 5), (80, 1_000_000, 20, 2), (80, 10_000_000, 20, 1)],
)
def test_only_memory_shrinks_the_batch(features, count, rank, expected):
    options = SearchOptions.checked(padded_rank=rank, **FIT_DEFAULTS)
    Y = np.broadcast_to(0.0, (features, count))
    assert restarts.limited_by_memory(options, Y).batch_size == expected
