"""`galerkin`: from a basis and the user's equations to a `GalerkinModel`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import JAXSparse

from grassgeo._basis.alignment.template import ShapeMap
from grassgeo._basis.model.arguments import check_precision
from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.training import phase_finder
from grassgeo._host.memory import check_fits
from grassgeo._host.notices import require
from grassgeo._host.progress import stage
from grassgeo._linalg.trees import PyTree
from grassgeo._rom.galerkin.degree import check_polynomial
from grassgeo._rom.galerkin.equations import Equations, Opaque, Projection, Rhs, Untraceable
from grassgeo._rom.galerkin.full import FullModel, Traced, shapes_of
from grassgeo._rom.galerkin.inputs import inputs_of
from grassgeo._rom.galerkin.mass import Mass
from grassgeo._rom.galerkin.model import GalerkinModel
from grassgeo._rom.galerkin.operators import Operators, reduced_operators
from grassgeo._rom.galerkin.sampling import AllModes, Sampler
from grassgeo._rom.galerkin.system import Projected, System
from grassgeo._rom.galerkin.trust import Samples

_OPERATOR_ERROR = 1e-3  # how far the operators may be from rhs along a solution


@stage("projecting the equations")
def galerkin(
    model: DynamicBasis, rhs: Rhs, *, degree: int | None = None, args: Any = None, mass: Any = None
) -> GalerkinModel:
    """Project mass @ dq/dt = rhs(t, q, args) on the basis of `model`. Needs the `equations` extra.

    With q = reference + V z and no mass matrix, that is dz/dt = V^T rhs(t, q, args), where V^T is
    taken in the fitted inner product.

    Args:
        model: the basis, best from `fit_runs`. If it is aligned, its phase follows the solution,
            which may then speed up, stop or turn back.
        rhs: a function from one field to one field, in physical units. It sees zeros at masked
            cells. For a model with dates, t is the seconds since the first. JAX must be able to
            trace it, unless `degree` is given.
        degree: 1, 2 or 3 if `rhs` is a polynomial of that degree in q, is affine in `args`, and
            does not use t. It may then be NumPy and SciPy. Its reduced operators are computed now,
            and checked, and no later step has the size of the field. Without it, every step
            evaluates `rhs`.
        args: the default for the methods: a pytree of arrays, or a function of the time that gives
            one. With `degree`, all later `args` must have its shape.
        mass: a symmetric positive definite matrix over the flattened field, dense or sparse.
    """
    require("diffrax", "equations")
    if not isinstance(model, DynamicBasis):
        raise ValueError(f"model must be a basis from fit, not a {type(model).__name__}.")
    if not callable(rhs):
        raise ValueError(f"rhs must be a function rhs(t, q, args), not a {type(rhs).__name__}.")
    if isinstance(degree, bool) or degree not in (None, 1, 2, 3):
        raise ValueError(f"degree must be 1, 2, 3 or None, not {degree!r}.")
    window = model._timing.window.numeric
    example = inputs_of(args, window, np.zeros(1))(jnp.asarray(float(window.origin)))
    full = _full_model(model, rhs, mass, args if callable(args) else None)
    projected: Projected
    if degree:
        projected, full = _operators(full, int(degree), example)
    else:
        projected = _projection(full, example)
    return GalerkinModel(_system(full, projected), None if callable(args) else args, full)


def _full_model(model: DynamicBasis, rhs: Rhs, given_mass: Any, args: Any) -> FullModel:
    """The equations for states in units of a typical one."""
    encoding = model._encoding.on_host().with_all_entries()
    gain = np.ones(encoding.size) if encoding.gain is None else np.asarray(encoding.gain, float)
    size = np.divide(model._typical_norm, gain, np.zeros(len(gain)), where=gain > 0)
    mass = None if given_mass is None else Mass.of(given_mass, model, size)
    weight = gain * model._timing.window.span / model._typical_norm if mass is None else mass.weight
    field = encoding.field_shape, encoding.is_complex
    equations = Equations(encoding.offset.astype(float), size, weight, Opaque(rhs), *field)
    return FullModel(model, equations, mass, args)


def _operators(full: FullModel, degree: int, args: PyTree) -> tuple[Operators, FullModel]:
    """The reduced operators, and `full` with the check of them."""
    leaves = jax.tree.leaves(args, is_leaf=lambda x: isinstance(x, JAXSparse))
    if any(isinstance(x, JAXSparse) for x in leaves):
        raise ValueError(
            "args holds a sparse matrix, but with degree each number in args gets an operator of "
            "its own. Let rhs close over the matrix, or leave out degree."
        )
    args = jax.device_get(args)
    try:
        program = full.equations.program(args)
    except Untraceable:
        program = None
    sampler = Sampler.precise(full.equations, args, program)
    if not sampler.is_double:
        check_precision(full.basis, np.float32)
    check_polynomial(program, sampler, degree, args)
    operators = reduced_operators(full.basis, sampler, degree, args)
    traced = {shapes_of(args): Traced(sampler, uses_time=False)}
    check = functools.partial(_check_operators, operators)
    return operators, dataclasses.replace(
        full, traced=traced, check=check, reduction=f"degree={degree}"
    )


def _check_operators(operators: Operators, samples: Samples) -> None:
    cause = "Along this solution it is not the polynomial that it was at the states tried first"
    for index, (segment, y) in enumerate(zip(samples.motion.segment, samples.motion.y)):
        args, true = samples.args(index), samples.rates[index]
        operators.check(segment, y.astype(float), args, true, _OPERATOR_ERROR, cause)


def _projection(full: FullModel, args: PyTree) -> Projection:
    """What evaluates `rhs` in every step."""
    basis, dtype = full.basis, jnp.result_type(float)
    check_precision(basis, dtype)
    try:
        full.for_args(args)
    except Untraceable as error:  # what may come from absent args waits until they are given
        if args is not None or isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
    shape = len(basis._segments.frames), len(full.equations.offset), 2 * basis.rank
    check_fits(
        2 * dtype.itemsize * math.prod(shape), f"A basis of shape {shape}", "Fit fewer segments."
    )
    frames, modes = np.empty(shape, dtype), AllModes.of(basis)
    for own, frame in zip(frames, basis._segments.frames):
        own[...] = modes.states(frame.T).T
    return Projection(full.equations, frames)


def _system(full: FullModel, projected: Projected) -> System:
    """The reduced system, in JAX."""
    basis, segments = full.basis, full.basis._segments
    knots, finder = segments.knots, None
    if (alignment := basis._timing.alignment) is not None:
        knots = alignment.ends[0] + np.ptp(alignment.ends) * knots
    if alignment is not None and basis._timing.has_clocks:
        finder = phase_finder(alignment, alignment.compared_axes().T @ segments.frames)
        mean, ignored, norm = finder.shape_map
        shape_map = ShapeMap(mean / basis._typical_norm, ignored, norm / basis._typical_norm)
        finder = finder._replace(shape_map=shape_map)
    system = System(
        projected,
        segments._replace(frames=segments.frames[:, :1], knots=knots),
        finder,
        None if full.mass is None else (full.mass.metrics, np.linalg.inv(full.mass.metrics)),
        basis._timing.window.numeric,
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), system)
