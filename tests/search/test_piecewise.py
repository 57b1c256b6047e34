"""Piecewise geodesics in the core: the form by joints, and `solve` with segments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

from grassgeo import PiecewiseGeodesic, Status, solve
from grassgeo._geodesics.piecewise import in_numpy, with_knots
from grassgeo._search.piecewise.cost import Blocks, ByJoints
from grassgeo._search.piecewise.joints import Joints, geodesic_of
from tests.helpers import drift, error_by_hand, q_factor

KEY, TAU = jax.random.key(0), np.linspace(0, 1, 40)
PROBE = np.random.default_rng(1).normal(size=(8, 40))


def accelerating(speed):
    """Two noisy rotations that speed up, so that no one geodesic follows them."""
    rng, phase = np.random.default_rng(0), speed * (TAU + TAU**2 / 2)
    planes = [
        size * wave(rate * phase) * (1 + np.sin(beat * TAU) / 2)
        for size, rate, beat in ((2, 3, 17), (1, 7, 29))
        for wave in (np.cos, np.sin)
    ]
    return q_factor(rng.normal(size=(8, 4))) @ planes + 0.03 * rng.normal(size=(8, 40))


def slerp_by_hand(first, last, s):
    left, cosines, right = np.linalg.svd(first.T @ last)
    angles = np.maximum(np.arccos(np.minimum(cosines, 1)), 1e-8)
    return (first @ left * np.sin((1 - s) * angles) + last @ right.T * np.sin(s * angles)) / np.sin(
        angles
    )


@pytest.mark.parametrize("spread", [0.0, 1e-9, 0.05, 0.25])
def test_both_forms_follow_the_shortest_geodesics(x64, spread):
    rng, knots = np.random.default_rng(3), np.array([0, 0.2, 0.7, 1])
    walk = np.eye(8, 3) + spread * np.cumsum(rng.normal(size=(4, 8, 3)), axis=0)
    bases = np.array([q_factor(step) @ q_factor(rng.normal(size=(3, 3))) for step in walk])

    def by_hand(tau):
        piece = min(np.searchsorted(knots, tau, "right") - 1, 2)
        return slerp_by_hand(
            *bases[piece : piece + 2], (tau - knots[piece]) / np.diff(knots)[piece]
        )

    Y = PROBE / np.linalg.norm(PROBE)
    cost = jax.jit(cost_by_joints)(Joints(bases), Y, knots)
    assert_allclose(cost, error_by_hand(by_hand, Y, TAU) ** 2, rtol=1e-7)
    path = with_knots(jax.jit(geodesic_of)(Joints(bases)), knots)
    for tau in 0.1, 0.2, 0.55, 1.0:
        assert subspace_angles(np.asarray(path.basis(tau)), by_hand(tau)).max() < 1e-7
        assert_allclose(in_numpy(path).basis(np.array(tau)), path.basis(tau), atol=1e-12)
    assert_allclose(in_numpy(path).compress(Y, TAU), path.compress(Y, TAU), atol=1e-12)


def cost_by_joints(joints, Y, knots):
    return ByJoints.of(Y, jnp.asarray(TAU), knots).cost(joints)


@pytest.mark.parametrize("seed", range(4))
def test_blocks_hold_each_snapshot_once_in_its_piece(seed):
    rng = np.random.default_rng(seed)
    tau, knots = rng.uniform(0, 1, 50) ** 3, np.r_[0, np.sort(rng.uniform(0, 1, 3)), 1, np.inf]
    Y, local, piece = jax.device_get(jax.jit(Blocks.of)(np.arange(1.0, 51)[None], tau, knots))
    block, place = np.nonzero(Y[:, 0])
    columns = Y[block, 0, place].astype(int) - 1
    assert sorted(columns) == list(range(50)) and 0 <= local.min() <= local.max() <= 1
    rebuilt = knots[piece[block]] + local[block, place] * np.diff(knots)[piece[block]]
    assert_allclose(rebuilt, tau[columns], atol=1e-6)


@pytest.mark.slow
def test_a_piecewise_geodesic_has_second_derivatives_in_reverse_mode(x64):
    chain = PiecewiseGeodesic.random(KEY, 8, 2, 2)

    @jax.jit
    def steepness(shift):
        moved = jax.tree.map(lambda leaf: leaf + shift * jnp.cos(7 * leaf), chain)
        return jnp.sum(
            jax.grad(lambda path: jnp.sum(path.compress(PROBE, TAU) ** 2))(moved).start ** 2
        )

    assert_allclose(
        jax.grad(steepness)(0.0), (steepness(1e-6) - steepness(-1e-6)) / 2e-6, rtol=1e-6
    )


def probed(Y, tau, **options):
    solution = solve(KEY, Y, tau, 2, segments=2, **options)
    path = solution.geodesic
    return jnp.sum(PROBE * path.project(Y, tau)) + jnp.sum(
        PROBE[:2] * path.compress(Y, tau)
    ), solution


gradient = jax.jit(jax.grad(probed, (0, 1), has_aux=True))


@pytest.mark.figures
def test_gradients_match_refits_for_short_and_for_wide_turns(x64):
    rng = np.random.default_rng(2)
    along, shift = rng.normal(size=(8, 40)), 0.1 * rng.normal(size=40)
    for speed, is_wide in (0.2, False), (1.0, True):
        Y = accelerating(speed)
        (in_Y, in_tau), solution = gradient(Y, TAU)
        assert (np.abs(solution.geodesic.angles).max() > np.pi / 2) == is_wide
        tight = {"init": solution.geodesic, "grad_tol": 1e-10, "stall_tol": 0}
        ahead, behind = (probed(Y + h * along, TAU + h * shift, **tight)[0] for h in (1e-5, -1e-5))
        assert_allclose(np.sum(in_Y * along) + in_tau @ shift, (ahead - behind) / 2e-5, rtol=1e-3)
        assert_allclose(solution.error, error_by_hand(solution.geodesic.basis, Y, TAU))


@pytest.mark.figures
def test_seeds_times_segments_is_one_sweep_in_float32():
    Y, keys = accelerating(0.5).astype("f4"), jax.random.split(KEY, 3)

    @jax.jit
    def sweep(keys, Y):
        return [jax.vmap(lambda key, m=m: solve(key, Y, TAU, 2, segments=m))(keys) for m in (1, 4)]

    single, chain = sweep(keys, Y)
    assert chain.geodesic.angles.shape == (3, 4, 2) and chain.error.dtype == np.float32
    assert chain.geodesic.knots == (0, 0.25, 0.5, 0.75, 1) and np.all(chain.error < single.error)
    first = jax.tree.map(lambda leaf: leaf[0], chain.geodesic)
    assert drift(first.basis(0.6)) < 1e-5
    assert_allclose(chain.error[0], error_by_hand(first.basis, Y, TAU), rtol=1e-3)
    assert np.all(sweep(keys, Y * np.nan)[1].status == Status.BAD_INPUT)


def test_bad_piecewise_geodesics():
    chain = PiecewiseGeodesic.random(KEY, 8, 2, 3)
    for options, message in [
        ({"segments": 0}, "positive integer"),
        ({"segments": 2, "init": chain}, "3 segments"),
        ({"rank": 3, "init": chain}, "init has a start"),
        ({"segments": 2, "tau": 10 * TAU}, "Normalise"),
        ({"effort": -1}, "effort must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(KEY, PROBE, **{"tau": TAU, "rank": 2} | options)
