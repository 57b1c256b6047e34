"""Reduced operators: the projected equations of each segment, as one small polynomial.

Within a segment the state is frame @ y, with only 2r numbers y. If F is a polynomial in the state
and affine in args, then so is frame^T F in y and args:

    frame^T F = sum_i d_i p_i(y),    d_0 = 1,    d_i = args_i / step_i.

Each p_i is interpolated from as many values of F as it has coefficients, which is exact. The result
is then compared with F at other states and args.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np
import scipy

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._host.memory import check_fits
from grassgeo._host.progress import progress
from grassgeo._linalg.numpy_or_jax import Values, library
from grassgeo._linalg.trees import STATIC, PyTree
from grassgeo._rom.galerkin.sampling import AllModes, Sampler

# A monomial is interpolated at the point whose entries are these, by their powers in it. Any
# distinct numbers would determine the polynomial.
_NODES = 0.0, 1.0, -1.0, 0.5
_CHECKED_SIZES = 0.1, 1.0, 3.0  # of the random states of the check, over those of the fit
_STATES_AT_ONCE = 16  # of the size of the field


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Operators:
    """The polynomials above, for m segments and A real numbers in args. A pytree."""

    coefficients: Values  # (m, 2r, terms): those of p_0, then of p_1, ...
    step: Values  # (A,)
    degrees: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # of p_0, ..., p_A

    def rate(self, segment: Values, t: Values, y: Values, args: PyTree) -> Values:
        """frame^T F(t, frame y, args), (2r,), for the frame of this `segment`. NumPy or JAX."""
        return (self.coefficients[segment] * self.terms(y, args)[None]).sum(axis=1)

    def terms(self, y: Values, args: PyTree) -> Values:
        """The monomials in `y` and `args` that the coefficients multiply."""
        xp = library(y)
        one = xp.ones(1, y.dtype)
        inputs = xp.concatenate([one, y])
        weights = xp.concatenate([one, flat_args(args, y) / self.step])
        of_args, of_inputs = _terms(len(y), self.degrees)
        return math.prod([inputs[factor] for factor in of_inputs.T], start=weights[of_args])

    def check(
        self, segment: int, y: Values, args: PyTree, true: Values, share: float, cause: str
    ) -> None:
        """Raise, with this `cause`, unless `rate` is within this `share` of the `true` one."""
        difference = np.linalg.norm(self.rate(segment, 0, y, args) - true)
        # Where terms cancel, their round-off remains.
        of_terms = np.linalg.norm(np.abs(self.coefficients[segment]) @ np.abs(self.terms(y, args)))
        if not difference <= share * (np.linalg.norm(true) + of_terms / 30):
            relative = difference / (np.linalg.norm(true) or 1)
            raise ValueError(
                f"The reduced operators differ from rhs, by {relative:.2g} of its size. {cause}. "
                "Correct degree, pass what is not affine as args of its own, or leave out degree."
            )


def flat_args(args: PyTree, like: Values) -> Values:
    """The real numbers (A,) in `args`, in the library and the dtype of `like`."""
    xp = library(like)
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(args)]
    parts = [part for x in leaves for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    return xp.concatenate([xp.zeros(0, like.dtype), *(part.astype(like.dtype) for part in parts)])


def _args_like(args: PyTree, flat: np.ndarray) -> PyTree:
    """The inverse of `flat_args`: the numbers `flat` (A,) in the structure of `args`."""
    rest = [flat]

    def take(leaf: Any) -> np.ndarray:
        taken, rest[0] = np.split(rest[0], [np.size(leaf)])
        return taken.reshape(np.shape(leaf))

    return jax.tree.map(lambda x: take(x) + 1j * take(x) if np.iscomplexobj(x) else take(x), args)


@functools.cache
def _terms(size: int, degrees: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each term: the i of its polynomial, and its factors as indices into (1, y).

    Monomials are in lexical order, so those of a lower degree come first.
    """
    factors = itertools.combinations_with_replacement(range(size + 1), degrees[0])
    monomials = np.array(list(factors), np.int32)
    counts = [math.comb(size + degree, degree) for degree in degrees]
    of_args = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return of_args, np.vstack([monomials[:count] for count in counts])


def _interpolation(size: int, degree: int) -> tuple[np.ndarray, Any]:
    """A point y (N, size) for each monomial, and the monomials there as a sparse matrix (N, N)."""
    monomials = [tuple(row) for row in _terms(size, (degree,))[1].tolist()]
    column = {monomial: index for index, monomial in enumerate(monomials)}
    points = np.array([np.take(_NODES, np.bincount(x, minlength=size + 1)) for x in monomials])
    points[:, 0] = 1
    matrix = scipy.sparse.lil_array((len(points), len(points)))
    for row, monomial in enumerate(monomials):
        for other in itertools.combinations_with_replacement(sorted({0, *monomial}), degree):
            matrix[row, column[other]] = np.prod(points[row, list(other)])
    return points[:, 1:], matrix.tocsc()


def reduced_operators(
    basis: DynamicBasis, sampler: Sampler, degree: int, args: PyTree
) -> Operators:
    """The operators of a model, for args like these. Raises if `degree` is false or too costly."""
    segments = basis._segments
    size = 2 * basis.rank
    given = flat_args(args, np.zeros(0))
    step = np.maximum(np.abs(given), 1)
    shape = len(segments.angles), size, (1 + len(given)) * math.comb(size + degree, degree)
    check_fits(
        8 * 2 * (math.prod(shape) + shape[2] * len(given)),  # with the args of each sample
        f"Computing operators of shape {shape}, for degree {degree} and {len(given)} args,",
        "Lower the rank or the segments, give fewer args, or leave out degree.",
    )
    modes = AllModes.of(basis)
    rng = np.random.default_rng(0)
    sizes = np.ones(basis.rank) if basis._statistics is None else basis._statistics.size
    sizes = sizes / np.linalg.norm(sizes)
    tolerance = 1e-5 if sampler.is_double else 1e-3
    # How far the args of the check lie from the given ones, on either side. Single precision cannot
    # reach as far.
    far = np.array([[2], [30], [1e6 if sampler.is_double else 300]])
    spread = np.vstack([np.zeros((3, len(step))), np.abs(given) / 2, 2 * np.abs(given), far * step])

    def rates(frame: np.ndarray, y: np.ndarray, flat: np.ndarray) -> np.ndarray:
        """frame^T F for the `frame` (2r, n), at each row of `y` and of the `flat` args."""
        groups = np.array_split(np.arange(len(y)), math.ceil(len(y) / _STATES_AT_ONCE))
        return np.vstack(
            [
                sampler.rates(0.0 * x, y[x] @ frame, (_args_like(args, row) for row in flat[x]))
                @ frame.T
                for x in groups
            ]
        )

    def moved(indices: np.ndarray) -> np.ndarray:
        """The flat args at which d_i is 1 for each of these i, and all other d are 0."""
        return step * (indices[:, None] == np.arange(1, 1 + len(given)))

    # An argument often multiplies a term of lower degree, as a viscosity does. Differences along a
    # random line of states show that, and it saves most of the work on its polynomial.
    count = segments.frames.shape[1]
    mixtures = modes.states(rng.normal(size=(size, count)) / count**0.5).astype(float)
    line = np.outer(np.arange(degree + 1), np.eye(size)[0])
    without_args = rates(mixtures, line, moved(np.zeros(degree + 1)))
    degrees = [degree]
    for index in range(1, 1 + len(given)):
        change = rates(mixtures, line, moved(np.full(degree + 1, index))) - without_args
        norms = [np.linalg.norm(np.diff(change, k, axis=0)) for k in range(degree + 1)]
        degrees.append(max([0, *np.flatnonzero(np.array(norms) > 1e-11 * norms[0]).tolist()]))

    points, matrix = _interpolation(size, degree)
    counts = [math.comb(size + each, each) for each in degrees]
    solvers = {count: scipy.sparse.linalg.splu(matrix[:count, :count]) for count in set(counts)}
    of_args = _terms(size, tuple(degrees))[0]
    samples = np.vstack([points[:count] for count in counts])
    coefficients = np.empty((*shape[:2], len(samples)))
    operators = Operators(coefficients, step, tuple(degrees))
    for segment in progress(range(len(coefficients)), "reduced operators"):
        # F is also taken at states like those of the fit: at these args, near them and far off.
        z = np.outer(np.resize(_CHECKED_SIZES, len(spread)), sizes)
        y = segments.at(segment, rng.random(len(z))).in_frame((z * rng.normal(size=z.shape)).T).T
        changes = spread * rng.choice([-1, 1], spread.shape) * rng.uniform(0.7, 1.3, spread.shape)
        y, flat = np.vstack([y, -y]), given + np.vstack([changes, -changes])
        frame = modes.states(segments.frames[segment].T).astype(float)
        values = rates(frame, np.vstack([samples, y]), np.vstack([moved(of_args), flat]))

        base, *others, true = np.split(values, np.cumsum(counts))
        differences = [base, *(other - base[: len(other)] for other in others)]
        coefficients[segment] = np.vstack([solvers[len(x)].solve(x) for x in differences]).T
        for index in np.argsort(np.arange(len(y)) % len(spread), stable=True):
            cause = f"It is no polynomial of degree {degree} in q"
            if index % len(spread) >= len(_CHECKED_SIZES):
                cause = f"It is not affine in args, or has a term of more than degree {degree}"
            operators.check(segment, y[index], flat[index], true[index], tolerance, cause)
    return operators
