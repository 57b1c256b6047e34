"""`galerkin` on equations as people write them, in float32, against closed forms and `expm`."""

import functools
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.experimental import sparse

from bench import equations
from grassgeo import GrassgeoWarning, fit, fit_runs, galerkin
from tests.helpers import slow
from tests.rom.galerkin.test_galerkin import NEW, T, X, advection, carried, error, model_of

TIMES = np.linspace(0, 2, 41)
NODES = np.linspace(0, 1, 40) ** 1.5
WIDTHS = np.diff(NODES)
START = 2 + NODES + np.sin(np.pi * NODES) + 0.4 * np.sin(3 * np.pi * NODES)  # walls at 2 and 3


def assembled(on, off):
    """The matrix of linear elements, each of which adds `on` the diagonal and `off` it."""
    return scipy.sparse.diags_array([off, np.r_[on, 0] + np.r_[0, on], off], offsets=[-1, 0, 1])


MASS, STIFFNESS = assembled(WIDTHS / 3, WIDTHS / 6), assembled(0.02 / WIDTHS, -0.02 / WIDTHS)
HEAT = np.zeros((40, 40))  # dq/dt = HEAT @ q
HEAT[1:-1] = -np.linalg.solve(MASS.toarray()[1:-1, 1:-1], STIFFNESS.toarray()[1:-1])


def flow(matrix, first, times=TIMES):
    return np.stack([scipy.linalg.expm(t * matrix) @ first for t in times], axis=-1)


@functools.cache
def rod(segments=1):
    return fit(flow(HEAT, START), TIMES, rank=5 - segments, segments=segments)


def bump(distance):
    return np.exp(-(((X[:, None] - 1 - distance) / 0.5) ** 2))


@pytest.mark.parametrize("mass", [MASS, MASS.toarray()], ids=["sparse", "dense"])
def test_finite_elements_in_scipy(mass):
    rom = galerkin(rod(), lambda t, q, k: -k * (STIFFNESS @ q), degree=1, args=1.0, mass=mass)
    assert error(rom.predict(START, TIMES, 0.8), flow(0.8 * HEAT, START)) < 1e-3
    program = str(jax.make_jaxpr(lambda rom: rom.vector_field(0.0, np.ones(4)))(rom))
    assert "[40" not in program and ",40]" not in program


@pytest.mark.slow
@pytest.mark.parametrize("degree", [None, 1])
def test_the_residual_with_a_mass_matrix_is_orthogonal_to_the_turning_basis(degree, x64):
    model, matrix, z = rod(2), jnp.asarray(STIFFNESS.toarray()), np.array([1.0, -0.5, 0.3])
    rom = galerkin(model, lambda t, q, _: -matrix @ q, degree=degree, mass=MASS)
    V, turning = model.basis(0.3), (model.basis(0.3 + 1e-6) - model.basis(0.3 - 1e-6)) / 2e-6
    change = V @ rom.vector_field(0.3, z) + turning @ z
    np.testing.assert_allclose(
        V.T @ (MASS @ change), -V.T @ (STIFFNESS @ (model.reference + V @ z)), rtol=1e-5
    )


@pytest.mark.parametrize("mass", [-MASS, MASS.toarray()[1:], np.triu(MASS.toarray()), WIDTHS])
def test_what_is_no_mass_matrix(mass):
    with pytest.raises(ValueError, match="mass"):
        galerkin(rod(), lambda t, q, _: q, degree=1, mass=mass)


@pytest.mark.slow
def test_stiff_systems():
    rom = galerkin(rod(), lambda t, q, k: -k * (STIFFNESS @ q), degree=1, args=1.0, mass=MASS)
    z = rod().compress(START, 0.0)
    advance = jax.jit(lambda k: rom.advance(z, TIMES, k))
    for k in 300.0, 1e6:
        truth = flow(k * HEAT, START)
        assert error(rom.predict(START, TIMES, k), truth) < 0.01
        assert error(rod().decompress(np.asarray(advance(k)), TIMES), truth) < 0.01


@pytest.mark.figures
def test_two_times_give_the_answer_and_the_gradient_of_many():
    rom = carried("aligned")
    z = rom.basis.compress(NEW[:, 0], T[0])
    last = jax.value_and_grad(lambda wind: rom.advance(z, T[[0, -1]], wind)[-1, -1])
    phase, slope = last(1.4)
    assert phase == pytest.approx(float(rom.advance(z, T, 1.4)[-1, -1]), rel=1e-4)
    assert slope == pytest.approx(np.ptp(T) / 1.5, rel=0.03)  # the phase goes at wind / 1.5


@pytest.mark.parametrize("xp", slow(np, jnp))
def test_a_brief_gust_between_given_times(xp):
    start, width = 3.01, 1e-3
    t = np.sort(np.r_[T, start, start + width])

    def wind(t):
        return xp.where((start <= t) & (t < start + width), 1 + 0.8 / width, 1.0)

    truth = bump(t - 2 + 0.8 * np.clip((t - start) / width, 0, 1))
    assert error(carried("aligned").predict(truth[:, 0], t, wind), truth) < 0.02


@pytest.mark.slow
def test_advance_warns_and_does_not_go_back():
    rom = carried("aligned")
    z = rom.basis.compress(NEW[:, 0], T[0])
    with pytest.warns(GrassgeoWarning) as caught:
        rom.advance(z, T, 3.0)
    assert "fitted phases" in str(caught[0].message)
    with pytest.raises(ValueError, match="runs forward"):
        rom.advance(z, T[::-1])


@pytest.mark.parametrize("degree", [None, 1])
@pytest.mark.parametrize("wrapped", [lambda rhs: rhs, jax.jit], ids=["plain", "jitted"])
def test_rhs_with_a_numpy_vector_works_and_stays_whole(degree, wrapped):
    source = np.sin(np.pi * NODES)
    rhs = wrapped(lambda t, q, power: power * source - q)
    rom, z = galerkin(rod(), rhs, degree=degree, args=1.0), rod().compress(START, 0.0)
    expected = rod().basis(0.0).T @ (2 * source - rod().decompress(z, 0.0))
    assert error(rom.vector_field(0.0, z, 2.0), expected) < 1e-4
    for function in rhs, jax.jit(rhs):
        assert error(function(0.0, jnp.asarray(START), jnp.float32(1)), source - START) < 1e-6


def test_products_in_rhs_ask_for_full_precision():
    rom = galerkin(rod(), jax.jit(lambda t, q, _: jnp.asarray(HEAT) @ q))
    lines = jax.jit(rom.vector_field).lower(0.0, jnp.zeros(4)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "background"), [(1e20, 0), (1e-22, 0), (0.1, 1e5)])
def test_fields_of_any_size(size, background):
    model = fit(background + size * NEW, T, rank=3, segments=8)
    rom = galerkin(model, advection, degree=1, args=1.5)
    assert error((rom.predict(background + size * NEW[:, 0], T) - background) / size, NEW) < 0.03
    if background:
        with pytest.raises(ValueError, match="float32"):
            galerkin(model, advection, args=1.5)


def test_a_first_state_with_other_walls():
    rom = galerkin(rod(), lambda t, q, _: -STIFFNESS @ q, degree=1, mass=MASS)
    with pytest.warns(GrassgeoWarning, match="first state.*never vary"):
        rom.predict(START + 0.1, TIMES)


def test_a_sparse_matrix_in_args_is_refused_by_name():
    for matrix in STIFFNESS, sparse.BCOO.fromdense(HEAT):
        with pytest.raises(ValueError, match="args holds"):
            galerkin(rod(), lambda t, q, A: A @ q, degree=1, args=matrix)


@pytest.mark.slow
def test_the_checks_take_little_more_memory_than_the_result():
    x = np.linspace(0, 1, 200_000)[:, None]
    run = sum(np.exp(-k * k * TIMES / 9) * np.sin(k * np.pi * x) for k in (1, 2))
    modes = np.sin(np.pi * x * [1, 2])

    def rhs(t, q, _):
        return -modes @ (np.array([1, 4]) / 9 * (q @ modes) / 100_000)

    rom = galerkin(fit(run, TIMES, rank=2, reference="zero"), rhs, degree=1)
    rom.predict(run[:, 0], TIMES[:12])
    tracemalloc.start()
    fields = rom.predict(run[:, 0], TIMES[:12])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * fields.nbytes and error(fields, run[:, :12]) < 1e-3


def test_without_diffrax_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    with pytest.raises(ImportError, match="equations"):
        galerkin(model_of("one run"), advection)


@pytest.mark.figures
def test_a_string_needs_scale_axis_and_is_told_so():
    second = 41**2 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    matrix = np.block([[0 * second, np.eye(40)], [second, -0.2 * np.eye(40)]])
    first, t = np.r_[np.exp(-((np.arange(40) - 15) ** 2) / 25), np.zeros(40)], np.arange(101) / 50
    run = flow(matrix, first, t).reshape(2, 40, -1)

    def predicted(**options):
        model = fit(run, t, rank=4, segments=8, **options)
        rom = galerkin(model, lambda t, q, _: (matrix @ np.ravel(q)).reshape(2, 40), degree=1)
        return rom.predict(run[..., 0], t)

    with pytest.warns(GrassgeoWarning, match="scale_axis"):
        predicted()
    assert error(predicted(scale_axis=0), run) < 0.05


@pytest.mark.figures
def test_a_sudden_start_is_warned_of():
    problem = equations.piston()
    rom = galerkin(fit_runs(problem.train, problem.times, rank=6), problem.rhs)
    run, args, t = problem.test[0], problem.test_args[0], problem.times
    with pytest.warns(GrassgeoWarning, match="sudden start"):
        rom.predict(run[..., 0], t, args)
    reference = rom.basis.reference[..., None]
    assert error(rom.predict(run[..., 5], t[5:], args) - reference, run[..., 5:] - reference) < 0.03
