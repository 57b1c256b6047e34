"""What a `GalerkinModel` keeps on the host: the full equations, for checking args and solutions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import PyTree
from grassgeo._rom.galerkin.degree import uses_time
from grassgeo._rom.galerkin.equations import Equations
from grassgeo._rom.galerkin.inputs import Inputs, example_of
from grassgeo._rom.galerkin.mass import Mass
from grassgeo._rom.galerkin.sampling import Sampler
from grassgeo._rom.galerkin.system import System
from grassgeo._rom.galerkin.trust import Judge, Samples


class Traced(NamedTuple):
    """`rhs` for args of one shape."""

    sampler: Sampler
    uses_time: bool


@dataclasses.dataclass(frozen=True, eq=False)
class FullModel:
    """The basis and the equations, in NumPy.

    Attributes:
        args: the default, if it is a function.
        traced: by the `shapes_of` args. If `check` is set, no others can be added.
        check: raises or warns unless what stands for `rhs` in a step agrees with it at `Samples`.
        reduction: what stands for it, in words.
    """

    basis: DynamicBasis
    equations: Equations
    mass: Mass | None
    args: Callable[..., PyTree] | None
    traced: dict[tuple[Any, ...], Traced] = dataclasses.field(default_factory=dict)
    check: Callable[[Samples], None] | None = None
    reduction: str = "degree=None"

    def for_args(self, args: PyTree) -> Traced:
        """`rhs` for such `args`. Raises unless it can take them."""
        # Without a check, integers may be indices, and so have a program of their own.
        kinds = [jnp.result_type(x).kind for x in jax.tree.leaves(args) if self.check is None]
        if (shapes := (*shapes_of(args), *kinds)) not in self.traced:
            if self.check is not None:
                given, own = (jax.tree.unflatten(x[0], x[1:]) for x in (shapes, *self.traced))
                raise ValueError(
                    ("No args were given" if args is None else f"args has the shapes {given}")
                    + f", but the model was reduced for the shapes {own}. Give args in that form."
                )
            program = self.equations.program(args)
            sampler = Sampler.compiled(self.equations, program)
            self.traced[shapes] = Traced(sampler, uses_time(program, args))
        return self.traced[shapes]

    def uses_time(self, inputs: Inputs) -> bool:
        """Whether `rhs` itself depends on the time."""
        return self.for_args(example_of(inputs)).uses_time

    def judge(self, system: System, tau: Values, X: Values, inputs: Inputs, count: int) -> None:
        """Check the states `X` (k, .) at `tau` (k,), in no more memory than `count` fields take."""
        judge = Judge(self.basis, self.for_args(example_of(inputs)).sampler, self.mass)
        samples = judge.samples(system, tau, X, inputs, at_once=max(count // 9, 1))
        if self.check is not None:
            self.check(samples)
        judge.warn_of_residual(samples)


def shapes_of(args: PyTree) -> tuple[Any, ...]:
    """The structure of `args`, and the shape of each leaf as text, with whether it is complex."""
    leaves, structure = jax.tree.flatten(args)
    return structure, *(f"{'complex ' * np.iscomplexobj(x)}{np.shape(x)}" for x in leaves)
