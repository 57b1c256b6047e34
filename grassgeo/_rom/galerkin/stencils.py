"""Read from a JAX program what each entry of each of its values is made of.

Every entry that the program computes gets a number. A primitive that only moves entries, such as a
slice, is run on those numbers, and so costs nothing later. Each other one becomes a `Node`.
"""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from grassgeo._rom.galerkin import pairs
from grassgeo._rom.galerkin.program import Program, Step
from grassgeo._rom.galerkin.rewrites import rewritten

_WIDEST = 128  # the most entries that one may be made of in one operation
_ELEMENTWISE = re.compile(
    "add|add_any|sub|mul|div|rem|neg|abs|sign|max|min|clamp|select_n|floor|ceil|round|nextafter|"
    "pow|integer_pow|square|r?sqrt|cbrt|exp|exp2|expm1|log|log1p|logistic|a?(sin|cos|tan)h?|atan2|"
    "erfc?|erf_inv|(l|di|poly)gamma|igammac?|bessel_i[01]e|real|imag|complex|conj|is_finite|"
    "(eq|lt|le)(_to)?|ne|gt|ge|and|or|xor|not|shift_.*|"
    "convert_element_type|stop_gradient|reduce_precision"
)
_MOVES = re.compile(
    "slice|pad|concatenate|split|(un)?stack|reshape|squeeze|transpose|rev|tile|broadcast_in_dim|"
    "copy|device_put|name|optimization_barrier"
)
# These move entries too, if the operands in this slice, which say where to, are constants.
_MOVES_BY_INDEX = {
    "select_n": slice(0, 1),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
}
_COMBINED = re.compile("(?:reduce_|scatter-)(sum|add|prod|mul|max|min|and|or)")
_REDUCTIONS = {"add": "sum", "mul": "prod", "and": "all", "or": "any"}  # where NumPy's name differs


class Entries(NamedTuple):
    """A value that is no constant, as the number of each of its entries."""

    numbers: np.ndarray


class Coupled(NamedTuple):
    """A value that comes from a `step` which cannot be taken for a few entries."""

    step: Step


@dataclasses.dataclass(frozen=True, eq=False)
class Argument:
    """A leaf of the arguments."""

    index: int


@dataclasses.dataclass(frozen=True, eq=False)
class Constant:
    """A constant whose entries were moved among others."""

    values: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """A `function` of the operands, which are `Entries` or constants.

    It works entry by entry on operands of one shape, unless it needs them `whole`.
    """

    function: Callable[..., Any]
    operands: list[Any]
    whole: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """Entry i is the `reduction`, such as "sum", of `members[starts[i] : starts[i + 1]]`."""

    reduction: str
    members: np.ndarray
    starts: np.ndarray


Node = Argument | Constant | Operation | Groups


class Stencils:
    """The nodes of a `program` with one result, whose first argument is the large one.

    Attributes:
        nodes: each after those that it uses. The first is that argument.
        firsts: the number of the first entry of each node, and at the end the count of all.
        result: the numbers of the result's entries.
    """

    def __init__(self, program: Program) -> None:
        self.nodes: list[Node] = []
        self.firsts = [0]
        self.arguments = program.code.jaxpr.in_avals[len(program.constants) :]
        self._widest = int(np.clip(self.arguments[0].size // 8, 12, _WIDEST))
        leaves = [self._add(Argument(i), x.shape) for i, x in enumerate(self.arguments)]
        (result,) = program.interpret(self._with_slopes, _same, leaves, "custom_jvp_call")
        if isinstance(result, Coupled):
            raise ValueError(
                f"rhs cannot be evaluated at a few points, because {result.step} couples the whole "
                "field, loops over it, or picks entries by values that vary. Write it with local "
                "operations, such as slices or a sparse matrix. Give a mass matrix as mass=, and "
                "if rhs is a polynomial, give its degree instead."
            )
        self.result = self._numbers(result)

    def _add(self, node: Node, shape: tuple[int, ...]) -> Entries:
        self.nodes.append(node)
        self.firsts.append(self.firsts[-1] + math.prod(shape))
        return Entries(np.arange(*self.firsts[-2:], dtype=np.int32).reshape(shape))

    def _numbers(self, value: Any) -> np.ndarray:
        if not isinstance(value, Entries):
            value = self._add(Constant(np.ravel(value)), np.shape(value))
        return value.numbers

    def _with_slopes(self, step: Step, operands: list[Any]) -> list[Any]:
        """`_results`, which keep the derivatives that a `custom_jvp` gives them."""
        if step.name != "custom_jvp_call":
            return self._results(step, operands)
        shapes = _shapes_of_operands(step)
        varying = [
            index
            for index in range(step.equation.params["num_consts"], len(shapes))
            if isinstance(operands[index], Entries) and shapes[index].dtype.kind in "fc"
        ]

        def tangents(*values: Any) -> list[Any]:
            """Zeros, whose derivatives are those of the rule."""
            fixed = lax.stop_gradient(dict(enumerate(values)))
            at = {index: fixed[index] for index in varying}
            changes = {index: values[index] - fixed[index] for index in varying}
            return jax.jvp(lambda x: step(*(fixed | x).values()), (at,), (changes,))[1]

        values = Program.of(step, *shapes).interpret(self._results, _same, operands)
        if not varying or any(x.aval.dtype.kind not in "fc" for x in step.equation.outvars):
            return values
        slopes = Program.of(tangents, *shapes).interpret(self._results, _same, operands)
        return [
            self._elementwise(_with_slope_of, list(both), both[0].numbers.shape)
            if all(isinstance(x, Entries) for x in both)
            else both[0]
            for both in zip(values, slopes)
        ]

    def _results(self, step: Step, operands: list[Any]) -> list[Any]:
        """What stands for the results of one primitive."""
        shapes = [x.aval.shape for x in step.equation.outvars]
        if coupled := [x for x in operands if isinstance(x, Coupled)]:
            return coupled[:1] * len(shapes)
        sizes = [x.numbers.size for x in operands if isinstance(x, Entries)]
        if not sizes:
            return step(*operands)
        if (results := self._local(step, operands, shapes[0] if shapes else ())) is not None:
            return results
        if max([*sizes, *map(math.prod, shapes)]) <= self._widest:
            return [  # anything may be done with a few numbers, such as args
                self._add(Operation(lambda *x, i=i: step(*x)[i], operands, whole=True), shape)
                for i, shape in enumerate(shapes)
            ]
        if (simpler := rewritten(step)) is None:
            return [Coupled(step)] * len(shapes)
        program = Program.of(simpler, *_shapes_of_operands(step))
        return [
            Coupled(Step(x.step.equation, step.origin)) if isinstance(x, Coupled) else x
            for x in program.interpret(self._with_slopes, _same, operands, "custom_jvp_call")
        ]

    def _local(self, step: Step, operands: list[Any], shape: tuple[int, ...]) -> list[Any] | None:
        """The results, of which the first has this `shape`, if each entry is made of a few."""
        name, params = step.name, step.equation.params
        indices = range(len(operands))[_MOVES_BY_INDEX.get(name, slice(0))]
        is_varying = [isinstance(x, Entries) for x in operands]
        has_fixed_indices = not any(is_varying[i] for i in indices)
        if _MOVES.fullmatch(name) or (name in _MOVES_BY_INDEX and has_fixed_indices):
            moved = [x if i in indices else self._numbers(x) for i, x in enumerate(operands)]
            if name == "gather" and params["fill_value"] is not None:
                filling = np.array(params["fill_value"], step.equation.outvars[0].aval.dtype)
                step = step.with_params(fill_value=int(self._numbers(filling)))
            if name == "scatter":
                step = step.with_params(update_jaxpr=None, update_consts=())
            return [Entries(np.asarray(x)) for x in step(*moved)]
        if _ELEMENTWISE.fullmatch(name):
            return [self._elementwise(lambda *x: step(*x)[0], operands, shape)]
        if name == "gather" and params["slice_sizes"] == (1,) and not is_varying[0]:  # a table
            rules = {x: params[x] for x in ("mode", "fill_value")}

            def look_up(index: jax.Array) -> jax.Array:
                return jnp.asarray(operands[0]).at[index].get(**rules, wrap_negative_indices=False)

            return [
                self._elementwise(look_up, [Entries(operands[1].numbers.reshape(shape))], shape)
            ]

        if (combined := _COMBINED.fullmatch(name)) is not None:
            reduction = _REDUCTIONS.get(combined[1], combined[1])
            if any(is_varying[1:2]):  # a scatter to places that vary
                return None
            members = np.concatenate([self._numbers(x).ravel() for x in operands[::2]])
            return self._groups(reduction, members, pairs.targets(step, operands), shape)
        fixed = [None if isinstance(x, Entries) else np.asarray(x) for x in operands]
        if (products := pairs.products(step, fixed, self._widest)) is None:
            return None
        *places, targets = products
        factors = [
            Entries(x.numbers.ravel()[own]) if isinstance(x, Entries) else np.ravel(x)[own]
            for x, own in zip((operands[0], operands[-1]), places)
        ]
        dtype = step.equation.outvars[0].aval.dtype
        terms = self._elementwise(lambda a, b: (a * b).astype(dtype), factors, targets.shape)
        if not len(targets):
            return [np.zeros(shape, dtype)]
        return self._groups("sum", terms.numbers, targets, shape)

    def _elementwise(self, function: Any, operands: list[Any], shape: tuple[int, ...]) -> Entries:
        operands = [
            Entries(np.broadcast_to(x.numbers, shape))
            if isinstance(x, Entries)
            else np.broadcast_to(x, shape)
            for x in operands
        ]
        return self._add(Operation(function, operands), shape)

    def _groups(
        self, reduction: str, members: np.ndarray, targets: np.ndarray, shape: tuple[int, ...]
    ) -> list[Any] | None:
        """The value in which each of the `members` enters its target, unless that is -1."""
        members, targets = members[targets >= 0], targets[targets >= 0]
        counts = np.bincount(targets, minlength=math.prod(shape))
        if counts.max(initial=0) > self._widest:
            return None
        members = members[np.argsort(targets, stable=True)]
        return [self._add(Groups(reduction, members, np.r_[0, np.cumsum(counts)]), shape)]


def _shapes_of_operands(step: Step) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in step.equation.invars]


def _same(constant: Any) -> Any:
    return constant


@jax.custom_jvp
def _with_slope_of(value: jax.Array, other: jax.Array) -> jax.Array:
    return value


_with_slope_of.defjvp(lambda values, slopes: (values[0], slopes[1]))
