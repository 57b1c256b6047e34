"""`hyper_reduce` against the model that evaluates `rhs` in full, in float32."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

from bench import equations
from grassgeo import GrassgeoWarning, fit, fit_runs, galerkin
from tests.rom.galerkin.test_galerkin import error

pytestmark = pytest.mark.slow

N = 211
X, TIMES = (np.arange(N) + 0.5) / N, np.linspace(0, 1, 41)
FIRST = scipy.special.expit((0.2 - X) / 0.03)
RATES = np.array([25.0, 30, 35, 40])


def flame(t, u, rate):
    return 90 * jnp.diff(jnp.pad(u, 1, "edge"), 2) + rate * u * (1 - u) * jnp.exp(u - 1)


def simulated(rate):
    return np.asarray(equations.simulate(flame, FIRST, TIMES, rate, 5))


@functools.cache
def runs():
    return np.stack([simulated(rate) for rate in RATES])


@functools.cache
def models():
    rom = galerkin(fit_runs(runs(), TIMES, rank=6, segments=10), flame, args=33.0)
    return rom, rom.hyper_reduce(runs(), TIMES, RATES)


def assert_same_field(rom, fast, run, args):
    for index in 3, 20, 37:
        z = rom.basis.compress(run[..., index], TIMES[index])
        expected = rom.vector_field(TIMES[index], z, args)
        assert error(fast.vector_field(TIMES[index], z, args), expected) < 3e-3


def test_an_unseen_run():
    rom, fast = models()
    assert_same_field(rom, fast, simulated(33.0), 33.0)
    assert error(fast.predict(FIRST, TIMES), simulated(33.0)) < 3e-3
    assert re.search(r"points=\d+\)", repr(fast))


def test_args_that_vary_in_time(monkeypatch):
    monkeypatch.delattr("grassgeo._rom.galerkin.solving._stiff_method")  # long to compile

    def rate(t):
        return 32 + 7 * jnp.sin(9 * t)

    assert error(models()[1].predict(FIRST, TIMES, rate), simulated(rate)) < 3e-3


def test_no_step_has_the_size_of_the_field():
    fast = models()[1]
    z = fast.basis.compress(FIRST, 0.0)
    program = jax.make_jaxpr(lambda rom: rom.advance(z, TIMES, substeps=1))(fast)
    assert not re.search(rf"[\[,]({N}|{N + 1}|{N + 2})[\],]", str(program))


@pytest.mark.parametrize("substeps", [2, pytest.param(None, marks=pytest.mark.figures)])
def test_jit_vmap_and_grad(substeps):
    fast = models()[1]
    z = fast.basis.compress(FIRST, 0.0)

    def burnt(rom, rate):
        Z = rom.advance(z, TIMES, rate, substeps=substeps)
        return rom.basis.decompress(Z[:, -1], TIMES[-1]).mean()

    both = jax.jit(jax.vmap(jax.value_and_grad(burnt, 1), (None, 0)))
    for rate, value, slope in zip((29, 36), *both(fast, jnp.array([29.0, 36]))):
        below, above = (simulated(rate + change)[:, -1].mean() for change in (-0.2, 0.2))
        assert value == pytest.approx((below + above) / 2, rel=2e-3)
        assert slope == pytest.approx((above - below) / 0.4, rel=0.03)


def test_one_geodesic_of_one_run_with_weights_scales_and_masks():
    is_land = np.arange(N) % 50 == 49

    def rhs(t, q, args):
        u = jnp.where(is_land, (jnp.roll(q[0], 1) + jnp.roll(q[0], -1)) / 2, q[0])
        return jnp.stack([flame(t, u, args["rate"]), 1e3 * jnp.sqrt(1 + t) * u - q[1]])

    run = equations.simulate(rhs, np.stack([FIRST, 0 * X]), TIMES, {"rate": 30.0}, 5)
    run = np.where(is_land[:, None], np.nan, run)
    basis = fit(run, TIMES, rank=6, scale_axis=0, weights=np.tile(1 + X, (2, 1)))
    rom = galerkin(basis, rhs, args={"rate": 30.0})
    assert_same_field(rom, rom.hyper_reduce(run, TIMES), run, {"rate": 31.0})


@pytest.mark.figures
@pytest.mark.filterwarnings("error")
def test_a_complex_field():
    def rhs(t, q, _):
        return (3j + 1j * jnp.abs(q) ** 2) * q

    run = FIRST[:, None] * np.exp((3j + 1j * FIRST[:, None] ** 2) * TIMES)
    fast = galerkin(fit(run, TIMES, rank=4), rhs).hyper_reduce(run, TIMES)
    assert error(fast.predict(run[:, 0], TIMES), run) < 3e-3


def test_a_mass_matrix_and_a_given_number_of_points():
    mass = scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(N, N))
    rom = galerkin(models()[0].basis, flame, args=33.0, mass=mass)
    fast = rom.hyper_reduce(list(runs()), TIMES, list(RATES), points=40)
    assert "points=40" in repr(fast)
    assert_same_field(rom, fast, runs()[1], 31.0)


def brief(t):
    return jnp.array([33.0, 30 * jnp.exp(-(((t - 0.125) / 0.005) ** 2))])


@pytest.mark.parametrize(
    "args", [np.array([33.0, 3]), pytest.param(brief, marks=pytest.mark.figures)]
)
def test_args_that_no_run_had_are_warned_of(args):
    def rhs(t, u, args):
        return flame(t, u, args[0]) - args[1] * u * np.exp(-(((X - 0.1) / 0.05) ** 2))

    rom = galerkin(models()[0].basis, rhs, args=np.array([33.0, 0]))
    fast = rom.hyper_reduce(runs(), TIMES, np.c_[RATES, 0 * RATES])
    with pytest.warns(GrassgeoWarning) as caught:
        fast.predict(FIRST, TIMES, args)
    assert any("points no longer stand for" in str(each.message) for each in caught)


def test_it_still_warns_of_the_phases():
    with pytest.warns(GrassgeoWarning) as caught:
        models()[1].predict(FIRST, 1.5 * TIMES, 40.0)
    assert "fitted phases" in str(caught[0].message)


def test_too_few_points_are_warned_of():
    with pytest.warns(GrassgeoWarning, match="2 points miss"):
        models()[0].hyper_reduce(runs(), TIMES, RATES, points=2)


def test_bad_input():
    rom, fast = models()
    spectral = galerkin(rom.basis, lambda t, u, _: jnp.fft.fft(u).real)
    in_numpy = galerkin(rom.basis, lambda t, u, _: -np.array(u), degree=1)
    for call, message in [
        (lambda: spectral.hyper_reduce(runs(), TIMES), r"fft.* at .*test_hyper.py:\d+"),
        (lambda: in_numpy.hyper_reduce(runs(), TIMES), "degree.*no step has the size"),
        (lambda: rom.hyper_reduce(runs(), TIMES, RATES[:3]), r"each run \(4 here\)"),
        (lambda: rom.hyper_reduce(runs(), TIMES, [1, 2, 3, np.ones(2)]), "differ in their shapes"),
        (lambda: rom.hyper_reduce(runs(), TIMES, [1, 2, 3, np.nan]), "not finite"),
        (lambda: rom.hyper_reduce(runs(), TIMES, RATES, points=0), "points must be"),
        (lambda: rom.hyper_reduce(runs()[:, 1:], TIMES, RATES), "shape"),
        (lambda: fast.predict(FIRST, TIMES, np.ones(2)), "was reduced for"),
        (lambda: fast.predict(FIRST * np.nan, TIMES), "non-finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.figures
@pytest.mark.parametrize("name", ["mesh", "arrhenius", "kernel", "shocks"])
def test_as_accurate_as_the_full_rhs(name):
    with jax.enable_x64(True):
        problem = equations.PROBLEMS[name](1)
    rom = galerkin(fit_runs(problem.train, problem.times, rank=6), problem.rhs)
    fast = rom.hyper_reduce(problem.train, problem.times, problem.train_args)
    for run, args in zip(problem.test[:2], problem.test_args):
        full, ours = (error(x.predict(run[..., 0], problem.times, args), run) for x in (rom, fast))
        assert ours < 1.2 * full + 1e-3
