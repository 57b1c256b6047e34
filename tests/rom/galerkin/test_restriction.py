"""A restricted function against the whole one, on seeded random programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax import lax
from jax.experimental import sparse
from numpy.testing import assert_allclose

from grassgeo._rom.galerkin.program import Program
from grassgeo._rom.galerkin.restriction import restrict
from grassgeo._rom.galerkin.stencils import Stencils
from tests.helpers import slow

N = 60
RNG = np.random.default_rng(0)
PICKS, PLACES = RNG.integers(-5, N + 5, (2, N))  # with repeats, and some out of bounds
BAND = scipy.sparse.diags_array([1.0, -2, 0.5], offsets=[-1, 0, 2], shape=(N, N)).tocsr()


@jax.custom_jvp
def rounded(x):
    return jnp.round(4 * x) / 4


rounded.defjvp(lambda values, slopes: (rounded(*values), 3 * slopes[0]))


def convolved(q, a):
    kernel = a[0] * np.arange(12.0).reshape(2, 1, 3, 2) / 30
    options = {"rhs_dilation": (1, 2), "feature_group_count": 2}
    return lax.conv_general_dilated(q.reshape(1, 2, 5, 6), kernel, (1, 1), "SAME", **options)


# Each takes q (3, N) or one of its rows, and args (2,), to the same number of entries.
ON_ALL = {
    "elementwise": lambda q, a: jnp.tanh(q) * a[0] + jnp.exp(-(q**2)) / (2 + jnp.abs(q[::-1])),
    "slices": lambda q, a: jnp.diff(jnp.pad(q, ((0, 0), (1, 1)), constant_values=a[1]), 2),
    "edges": lambda q, a: jnp.pad(q, 1, "edge")[2:, :-2] - jnp.pad(q, 2, "reflect")[1:-3, 4:],
    "roll": lambda q, a: jnp.roll(q, (1, -7), (0, 1)).T.reshape(N, 3),
    "joined": lambda q, a: jnp.stack([*jnp.split(q.ravel(), 3)[1:], jnp.tile(a, N // 2)]),
    "where": lambda q, a: jnp.where(PICKS > 20, jnp.where(q > 0.1, q, a[1] * q), 1.0),
    "set": lambda q, a: q.at[:, 0].set(a[0]).at[1, 5:9].set(q[2, :4]).at[2].add(q[0]),
    "short axis": lambda q, a: q * q.sum(axis=0) / 3 + q.max(axis=0) - q.prod(axis=0),
    "small product": lambda q, a: jnp.einsum("ij,jn->in", jnp.outer(q[:, 0], np.ones(3)), q) / 3,
    "dense band": lambda q, a: q @ BAND.toarray() / 3,
    "coo": lambda q, a: q @ sparse.BCOO.from_scipy_sparse(BAND) / 3,
    "csr": lambda q, a: (sparse.BCSR.from_scipy_sparse(BAND) @ q.T).T / 3,
    "nested": lambda q, a: jax.jit(lambda x: jax.nn.softplus(x) + jax.nn.relu(x) - rounded(x))(q),
    "complex": lambda q, a: (jnp.exp(1j * q) * (a[0] + 2j)).imag,
    "a few numbers": lambda q, a: q * jnp.interp(a[0], np.arange(99.0), np.cos(np.arange(99))),
    "cases": lambda q, a: (
        jnp.select([q < -0.3, q < 0.4], [q, q * q], a[0]) + jnp.piecewise(q, [q < 0], [jnp.sin, 2])
    ),
    "branch": lambda q, a: lax.cond(a[1] > 0, lambda: 2 * q, lambda: jnp.roll(q, 1)),
    "loop": lambda q, a: lax.scan(lambda c, x: (a[0] * c + x, c * x), q[0], q, reverse=True)[1],
    "table": lambda q, a: jnp.interp(q, np.linspace(-1, 1, 99), np.cos(np.arange(99) / 30)),
    "running": lambda q, a: lax.cumsum(q, reverse=True) / 3 + q.argmin(axis=0) / 3,
    "unused": lambda q, a: (jnp.fft.fft(q), q + jnp.linalg.solve(jnp.diag(a), q[:2, 4])[0])[1],
}
ON_A_ROW = {
    "gather": lambda q, a: q[PICKS % N] + q.at[PLACES].get(mode="fill", fill_value=0.5),
    "scatter": lambda q, a: jax.ops.segment_sum(q, PLACES, N).at[PICKS].add(-q).at[PICKS].max(q),
    "windows": lambda q, a: lax.dynamic_update_slice(q, lax.dynamic_slice(q, (7,), (9,)), (40,)),
    "convolve": lambda q, a: jnp.convolve(q, np.array([0.2, -0.5, 0.7]), "same"),
    "convolution": lambda q, a: convolved(q, a).ravel(),
}
OPERATIONS = ON_ALL | {name: jax.vmap(each, (0, None)) for name, each in ON_A_ROW.items()}


def check(names, seed):
    def function(q, a):
        for name in names:
            q = OPERATIONS[name](q.reshape(3, N), a).ravel()
        return q

    rng = np.random.default_rng(seed)
    q, a = jnp.asarray(rng.uniform(-1, 1, 3 * N)), jnp.array([0.7, -0.4])
    wanted = np.vstack([rng.integers(0, 3 * N, (2, 5)), [0, N - 1, N, 65, 3 * N - 1]])
    needed, restricted = restrict(Stencils(Program.of(function, q, a)), wanted)

    def part(row, q, a):
        return restricted(row, q[jnp.asarray(needed)[row]], a)

    def whole(row, q, a):
        return function(q, a)[jnp.asarray(wanted)[row]]

    def with_gradients(f):
        def at(row):
            value, backward = jax.vjp(lambda *x: f(row, *x), q, a)
            return jnp.concatenate([value, *backward(jnp.arange(1.0, 6))])

        return jax.jit(lambda: lax.map(at, jnp.arange(3, dtype=np.uint32)))()

    assert_allclose(with_gradients(part), with_gradients(whole), rtol=1e-4, atol=1e-4)
    return needed


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name):
    assert check([name], 0).shape[1] <= 35


@pytest.mark.parametrize("seed", [0, 1, *slow(*range(2, 8))])
def test_random_programs(seed):
    check(np.random.default_rng(seed).choice(list(OPERATIONS), 4), seed)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda q: jnp.fft.fft(q).real, "fft"),
        (lambda q: jnp.linalg.solve(BAND.toarray(), q), "solve"),
        (lambda q: q - q.mean(), "reduce_sum"),
        (lambda q: jnp.cumsum(q), "cumsum"),
        (lambda q: np.ones((N, N)) @ q, "dot_general"),
        (lambda q: q[q.astype(int)], "gather"),
        (lambda q: lax.fori_loop(0, 2, lambda _, x: x / x.max(), q), "reduce_max"),
    ],
)
def test_what_couples_the_field_is_refused_with_its_line(function, name):
    line = function.__code__.co_firstlineno
    with pytest.raises(ValueError, match=rf"{name}.*test_restriction.py:{line}:.*local operations"):
        Stencils(Program.of(function, jnp.zeros(N)))
