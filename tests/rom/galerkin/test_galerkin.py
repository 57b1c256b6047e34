"""`galerkin`, against plain NumPy loops and closed forms."""

import functools
import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.experimental import sparse
from numpy.testing import assert_allclose

import grassgeo
from bench import equations
from grassgeo import GrassgeoWarning, fit, galerkin, plot
from tests.helpers import T, long_cases, moving_bump, slow, unlike_speeds, waves

X = np.linspace(0, 8, 64)
NEW = moving_bump(1.05, 1.5)
WEIGHTS = np.linspace(1, 3, 30)
MIXED = (waves() + 1j * waves(t=T + 1, seed=1)).T.reshape(40, 2, 30) * [[1], [50]]
MIXED[:, 1, 7] = np.nan


def advection(t, q, wind):
    wavenumbers = 2j * np.pi * np.fft.rfftfreq(64, X[1])
    return -wind * jnp.fft.irfft(wavenumbers * jnp.fft.rfft(q))


def cubic(t, q, args):
    """For NumPy or JAX. It reads its neighbours, masked ones too."""
    ahead = q[..., np.roll(np.arange(q.shape[-1]), -1)]
    return (
        args["wind"] * (ahead - q) + args["source"][1] - 1e-5 * q * (q * q.conj()) + q * ahead / 500
    )


ARGS = {"wind": 2.0, "source": np.array([0.0, 0.3])}


@functools.cache
def model_of(kind):
    if kind == "one geodesic":
        return fit(waves(), T, rank=2, reference="first")
    if kind == "mixed":
        return fit(MIXED, T, rank=2, segments=3, time_axis=0, weights=WEIGHTS, scale_axis=1)
    if kind == "one run":
        return fit(NEW, T, rank=3, segments=8, reference="zero")
    return fit(unlike_speeds()[0], T, run_axis=0, rank=4, segments=12, align=True)


@functools.cache
def carried(kind, degree=1):
    return galerkin(model_of(kind), advection, degree=degree, args=1.5)


def error(fields, truth):
    return np.linalg.norm(fields - truth) / np.linalg.norm(truth)


def by_hand(model, rhs, z, times, args, substeps=4):
    """Runge-Kutta on dz/dt = V^T M rhs. V is orthonormal in M, so M V is found from `compress`."""

    def slope(t, z):
        field = np.nan_to_num(model.reference + model.basis(t) @ z)
        return model.compress(model.reference + rhs(t, field, args(t)), t)

    states = [z]
    for start, end in itertools.pairwise(times):
        h = (end - start) / substeps
        for t in start + h * np.arange(substeps):
            a = slope(t, z)
            b = slope(t + h / 2, z + h / 2 * a)
            c = slope(t + h / 2, z + h / 2 * b)
            z = z + h / 6 * (a + 2 * b + 2 * c + slope(t + h, z + h * c))
        states.append(z)
    return np.transpose(states)


@pytest.mark.filterwarnings("ignore:The solution")
@pytest.mark.parametrize("degree", [None, 3])
@pytest.mark.parametrize("kind", ["one geodesic", *slow("mixed")])
def test_against_a_numpy_loop(kind, degree, x64):
    """Weights, scales, a mask, complex values, two references, and args that vary in time."""
    model, t = model_of(kind), T[::3]
    first = MIXED[0] if kind == "mixed" else waves()[:, 5]
    z = model.compress(first, t[0])

    def args(t):
        return ARGS | {"wind": 3 - t**2 / 5}

    rom = galerkin(model, cubic, degree=degree, args=ARGS)
    fixed = rom.advance(z, t, args, substeps=4)
    assert_allclose(fixed, by_hand(model, cubic, z, t, args), atol=1e-9)
    fine = np.asarray(rom.advance(z, t, args, substeps=40))
    assert_allclose(rom.predict(first, t, args), model.decompress(fine, t), atol=2e-3)


def test_the_time_itself_reaches_rhs():
    model = model_of("one geodesic")

    def rhs(t, q, _):
        return np.cos(np.arange(60.0)) * t - q / t

    z = np.array([1.0, -2.0])
    fixed = galerkin(model, rhs).advance(z, T, substeps=4)
    assert_allclose(fixed, by_hand(model, rhs, z, T, abs), atol=1e-4)


def test_one_run_is_enough():
    assert error(carried("one run").predict(2 * NEW[:, 0], T), 2 * NEW) < 0.03


@pytest.mark.parametrize("degree", slow(1, None))
def test_the_phase_stops_and_turns_back(degree):
    def wind(t):
        return 3 * jnp.cos(t - 2)

    truth = 1.05 * np.exp(-(((X[:, None] - 1 - 3 * np.sin(T - 2)) / 0.5) ** 2))
    rom = carried("aligned", degree)
    assert error(rom.predict(truth[:, 0], T, wind), truth) < 0.02
    phases = rom.advance(rom.basis.compress(truth[:, 0], T[0]), T, wind)[-1]
    assert_allclose(phases, 2 + 3 / 1.5 * np.sin(T - 2), atol=0.03)  # a typical speed is 1.5


@pytest.mark.slow
def test_predict_does_not_depend_on_the_times_asked_for():
    rom = carried("aligned")
    every, few = rom.predict(NEW[:, 0], T), rom.predict(NEW[:, 0], T[[0, -1, 7]])
    assert_allclose(few, every[:, [0, -1, 7]], atol=1e-12)
    assert error(rom.predict(NEW[:, 0], T + 100), NEW) < 0.02  # clocks need no window


@pytest.mark.slow
def test_jit_vmap_and_grad(x64):
    rom = galerkin(model_of("aligned"), advection, degree=1, args=1.5)
    z = rom.basis.compress(NEW[:, 0], T[0])

    @jax.jit
    def last(rom, z, gust):
        return rom.advance(z, T, lambda t: 1.2 + gust * jnp.sin(t), substeps=4)[:, -1]

    batch = jax.vmap(last, (None, 0, 0))(rom, jnp.stack([z, 1.1 * z]), jnp.array([0.3, 0.1]))
    assert_allclose(batch, [last(rom, z, 0.3), last(rom, 1.1 * z, 0.1)], atol=1e-9)
    of_z, of_gust = jax.grad(lambda *x: last(rom, *x).sum(), (0, 1))(z, 0.3)
    step = 1e-6 * np.sin(np.arange(5.0))
    along_z = (last(rom, z + step, 0.3) - last(rom, z - step, 0.3)).sum() / 2
    along_gust = (last(rom, z, 0.3 + 1e-6) - last(rom, z, 0.3 - 1e-6)).sum() / 2e-6
    assert_allclose([of_z @ step, of_gust], [along_z, along_gust], rtol=1e-3)
    assert_allclose(jax.jacfwd(last, 2)(rom, z, 0.3).sum(), of_gust, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["one run", "aligned"])
def test_operators_have_nothing_of_the_size_of_the_field(kind):
    rom = carried(kind)
    z = rom.basis.compress(NEW[:, 0], T[0])
    program = str(jax.make_jaxpr(lambda rom, z: rom.advance(z, T))(rom, z))
    assert "fft[" not in program and "[64" not in program and ",64]" not in program


@pytest.mark.parametrize("kind", ["one run", "aligned"])
@pytest.mark.slow
def test_inside_diffrax(kind):
    rom = carried(kind)
    z = jnp.asarray(rom.basis.compress(NEW[:, 0], T[0]))
    term, saved = diffrax.ODETerm(rom.vector_field), diffrax.SaveAt(ts=T)
    options = {"args": jnp.array(1.45), "saveat": saved}
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), T[0], T[-1], 0.01, z, **options)
    assert_allclose(solution.ys.T, rom.advance(z, T, 1.45), atol=2e-3)


def test_dates_and_labels():
    days = np.datetime64("2024-01-01", "ns") + np.timedelta64(1, "D") * np.arange(len(T))
    run = xr.DataArray(NEW, {"x": X, "time": days}, ("x", "time"))
    model = fit(run, rank=3, segments=8, reference="zero")
    per_second = 1.5 * (T[1] - T[0]) / 86400
    fields = galerkin(model, advection, degree=1, args=per_second).predict(run[:, 0], days)
    assert fields.dims == run.dims and np.all(fields.time == days) and error(fields, run) < 0.03


@pytest.mark.slow
def test_warnings_name_the_time():
    def reversing(t):
        return jnp.where(t < 3.5, 1.5, -1.5)

    with pytest.warns(GrassgeoWarning, match=r"leaves the basis from t = 3\.[4-6]"):
        carried("one run").predict(NEW[:, 0], T, reversing)
    with pytest.warns(GrassgeoWarning) as caught:
        carried("aligned").predict(NEW[:, 0], T, 3.0)  # the fastest run goes as far at t = 4
    assert any("From t = 4.0" in str(each.message) for each in caught)
    with pytest.warns(GrassgeoWarning) as caught:
        carried("one run").predict(NEW[:, 30], T)
    assert "outside the basis from its start" in str(caught[0].message)


@pytest.mark.parametrize(
    ("rhs", "degree", "message"),
    [
        (lambda t, q, a: a * q**2, 1, "no polynomial of degree 1"),
        (lambda t, q, a: a * q + 0.01 * jnp.sin(q), 3, "no polynomial of degree 3"),
        (lambda t, q, a: a * jnp.maximum(q, 0), 2, "no polynomial"),
        (lambda t, q, a: a**2 * q, 1, "not affine in args"),
        (lambda t, q, a: jnp.abs(a) * q, 1, "not affine in args"),
        (lambda t, q, a: jnp.clip(a, -100, 100) * q, 1, "not affine in args"),
        (lambda t, q, a: (a - 1.5) * q**2, 1, "more than degree 1"),
        (lambda t, q, a: a * q + (abs(t - 3.3) < 1e-3), 1, "depends on the time"),
        (lambda t, q, a: q, 4, "degree must be"),
        (lambda t, q, a: q[1:], None, r"\(63,\).*\(64,\)"),
        (lambda t, q, a: 1j * q, None, "complex"),
        (lambda t, q, a: np.fft.fft(q).real, None, "cannot trace.*give its degree"),
        (lambda t, q, a: q if q[0] > 0 else -q, 1, "no polynomial"),
        (lambda t, q, a: a * np.abs(q), 2, "no polynomial"),
        (lambda t, q, a: np.abs(a) * np.asarray(q), 1, "not affine"),
        (lambda t, q, a: np.maximum(a, 0) * np.asarray(q), 1, "not affine"),
        (lambda t, q, a: np.asarray(q) * (t > 9), 1, "depends on the time"),
    ],
)
def test_a_false_degree_or_a_bad_rhs_is_refused(rhs, degree, message):
    with pytest.raises(ValueError, match=message):
        galerkin(model_of("one run"), rhs, degree=degree, args=1.5)


@pytest.mark.filterwarnings("ignore:The solution")
def test_a_degree_that_fails_only_along_the_solution():
    def rhs(t, q, wind):
        return -wind * np.gradient(np.minimum(q, 200), X)

    rom = galerkin(model_of("one run"), rhs, degree=1, args=1.5)
    with pytest.raises(ValueError, match="Along this solution"):
        rom.predict(1000 * NEW[:, 0], T)


@pytest.mark.filterwarnings("ignore:The solution")
@pytest.mark.slow
def test_small_rates_and_args_of_any_structure():
    assert error(carried("aligned").predict(NEW[:, 9], T[9:], 0.0), NEW[:, [9] * 31]) < 0.02
    matrix = np.asarray(jax.jacfwd(advection, 1)(0.0, NEW[:, 0], 1.5))
    rom = galerkin(model_of("one run"), lambda t, q, A: A @ q)
    assert error(rom.predict(NEW[:, 0], T, sparse.BCOO.fromdense(matrix)), NEW) < 0.03


def test_a_trained_model_remembers_the_size_of_its_states(tmp_path):
    model = fit(1e7 * NEW, T, rank=3, segments=8, reference="zero")
    model.with_layer(model.layer).save(tmp_path / "trained.npz")
    model = grassgeo.load(tmp_path / "trained.npz")
    with pytest.raises(ValueError, match="no polynomial"):
        galerkin(model, lambda t, q, _: q - q**3 / 1e14, degree=1)
    forced = galerkin(model, lambda t, q, _: 1e7 * NEW[:, 3] - q, degree=1)
    assert np.abs(forced.advance(np.zeros(3), T, substeps=4)).max() > 1e6  # which is no blow-up


def test_times_that_float32_cannot_resolve():
    t = 1.7e9 + T
    rom = galerkin(fit(NEW, t, rank=3, segments=8, reference="zero"), advection, args=1.5)
    assert error(rom.predict(NEW[:, 0], t), NEW) < 0.03
    with pytest.raises(ValueError, match="cannot resolve"):
        rom.advance(np.ones(3), t, lambda s: jnp.cos(s - t[0]))


def test_other_bad_input():
    model, rom = model_of("one run"), carried("one run")
    z = np.ones(3)
    for call, message in [
        (lambda: rom.predict(NEW[:, 0], T + 1), "outside the window"),
        (lambda: rom.advance(z, T - 1), "outside the window"),
        (lambda: rom.predict(NEW[:, 5], T[5::-1]), "runs forward"),
        (lambda: rom.predict(NEW, T), "whole run"),
        (lambda: rom.advance(z[1:], T), r"\(2,\).*\(3,\)"),
        (lambda: rom.advance(z, T, np.ones(2)), r"\(2,\).*was reduced for"),
        (lambda: jax.jit(lambda t: rom.advance(z, t, np.sin))(T), "cannot trace args"),
        (lambda: rom.advance(z, T, substeps=0), "substeps"),
        (lambda: jax.jit(rom.predict)(NEW[:, 0], T), "Use advance"),
        (lambda: galerkin(model, advection).predict(NEW[:, 0], T), "needs args"),
        (lambda: galerkin(model, lambda t, q, _: q[1:]), r"\(63,\)"),
        (
            lambda: galerkin(model, lambda t, q, a: q, degree=3, args=np.ones(10**7)),
            "GiB of memory",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, q, _: 50 * q**2, "blows up at t = 2.0"),
        (lambda t, q, _: jnp.sqrt(3 - t) * q, "at t = 3.*not finite"),
    ],
)
def test_blow_ups_raise(rhs, message):
    rom = galerkin(model_of("one run"), rhs)
    with pytest.raises(FloatingPointError, match=message):
        rom.predict(NEW[:, 0], T)
    with pytest.raises(FloatingPointError, match="blows up"):
        rom.advance(rom.basis.compress(NEW[:, 0], T[0]), T, substeps=4)


@pytest.mark.slow
def test_a_traced_solve_that_fails_gives_nan():
    rom = galerkin(model_of("one run"), lambda t, q, growth: growth * q**2)
    advance = jax.jit(lambda t, growth: rom.advance(rom.basis.compress(NEW[:, 0], T[0]), t, growth))
    assert np.isfinite(advance(T, -1.0)).all()
    assert np.isnan(advance(T, 50.0)).all() and np.isnan(advance(T[::-1], -1.0)).all()


def test_the_picture():
    truth = np.exp(-(((X[:, None] - 1 - 3 * np.sin(T - 2)) / 0.5) ** 2))
    figure = plot.prediction(carried("aligned"), truth, T, args=lambda t: 3 * jnp.cos(t - 2))
    predicted, true, _ = next(ax for ax in figure.axes if ax.get_ylabel() == "phase").lines
    assert_allclose(true.get_ydata(), predicted.get_ydata(), atol=0.03)
    assert "true error 0.0" in figure.get_suptitle()
    assert "error" not in plot.prediction(carried("one run"), NEW[:, 0], T).get_suptitle()


@pytest.mark.parametrize(
    ("name", "limit"),
    long_cases(
        ("humps", 0.02),
        ("arrhenius", 0.004),
        ("gusts", 0.003),
        ("shocks", 0.012),
        ("speeds", 0.003),
        ("pulse", 0.005),
        ("burgers", 0.007),
    ),
)
def test_accuracy_on_unseen_runs(name, limit, x64):
    problem = equations.PROBLEMS[name](0)
    t = problem.times
    model = grassgeo.fit(problem.train, t, run_axis=0, rank=6, segments="auto", align=problem.align)
    rom = galerkin(model, problem.rhs, degree=problem.degree, args=problem.test_args[0])
    for run, args in zip(problem.test, problem.test_args):
        reference = model.reference[:, None]
        assert error(rom.predict(run[:, 0], t, args) - reference, run - reference) < limit
