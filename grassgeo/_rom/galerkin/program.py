"""A user's function as the program that JAX traces from it: to keep, and to read."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from grassgeo._linalg.trees import STATIC, PyTree

# The primitives that only call another program.
_CALLS = "jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"


@dataclasses.dataclass(frozen=True)
class _Code:
    """A program without its constants. It equals any other of the same operations."""

    operations: Hashable
    result: Any  # the structure of the pytree
    jaxpr: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function as a pytree, whose leaves are the arrays and numbers that it closed over.

    So a new closure over other numbers compiles nothing, and one that has changed is never stale.
    """

    constants: list[Any]
    code: _Code = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Program":
        """`function` for arguments of these shapes, with products at full precision."""
        with jax.default_matmul_precision("highest"):
            traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
        # Copies: while JAX holds a NumPy array, every later trace gets the same precision of it.
        constants = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
        inputs = list(traced.jaxpr.constvars)

        def as_input(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return atom
            constants.append(_value_of(atom))
            inputs.append(core.Var(atom.aval))
            return inputs[-1]

        steps = [x.replace(invars=list(map(as_input, x.invars))) for x in traced.jaxpr.eqns]
        outputs = list(map(as_input, traced.jaxpr.outvars))
        inputs += traced.jaxpr.invars
        made = (variable for step in steps for variable in step.outvars)
        number = {variable: index for index, variable in enumerate([*inputs, *made])}.get
        operations = (
            tuple(variable.aval for variable in inputs),
            tuple((x.primitive, *x.params.items(), *map(number, x.invars)) for x in steps),
            tuple(map(number, outputs)),
        )
        jaxpr = _jaxpr(inputs, steps, outputs, traced.jaxpr.debug_info)
        return cls(constants, _Code(operations, jax.tree.structure(shapes), jaxpr))

    def __call__(self, *arguments: PyTree) -> PyTree:
        results = core.jaxpr_as_fun(self.code.jaxpr)(*self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.result, results)

    def interpret(
        self, rule: "Rule", constant: Callable[[Any], Any], inputs: list[Any], whole: str = ""
    ) -> list[Any]:
        """The results, where `rule` stands for each primitive and `constant` makes the constants.

        The `inputs` are the leaves of the arguments. Calls of other programs are followed, except
        by the primitive that the rule takes `whole`.
        """
        values = [*map(constant, self.constants), *inputs]
        return _interpret(self.code.jaxpr, values, rule, constant, None, whole)


@dataclasses.dataclass(frozen=True)
class Step:
    """One primitive of a program."""

    equation: Any  # JAX's, with the `primitive`, its `params`, and its `invars` and `outvars`
    origin: Any  # the equation of the call into a library that led here, or this one

    @property
    def name(self) -> str:
        """That of the primitive."""
        return self.equation.primitive.name

    def with_params(self, **changes: Any) -> "Step":
        """The same primitive with other parameters."""
        return Step(self.equation.replace(params=self.equation.params | changes), self.origin)

    def __call__(self, *values: Any) -> list[Any]:
        """The results of the primitive alone."""
        inputs = [core.Var(atom.aval) for atom in self.equation.invars]
        alone = self.equation.replace(invars=inputs)
        return core.jaxpr_as_fun(_jaxpr(inputs, [alone], alone.outvars, _NO_NAMES))(*values)

    def __str__(self) -> str:
        """The operation and the user's line, for a message."""
        called = (
            self.origin.params.get("name", self.name)
            if self.origin.primitive.name == "jit"
            else self.name
        )
        what = self.name if called == self.name else f"{self.name} (in {called})"
        return f"{what} at {source_info_util.summarize(self.origin.source_info)}"


Rule = Callable[[Step, list[Any]], Sequence[Any]]

_NO_NAMES = jax.make_jaxpr(lambda: ())().jaxpr.debug_info


def _value_of(literal: Any) -> np.ndarray:
    return np.array(literal.val, literal.aval.dtype)


def _jaxpr(inputs: list[Any], steps: list[Any], outputs: list[Any], names: Any) -> Any:
    effects = frozenset().union(*(step.effects for step in steps))
    jaxpr = core.Jaxpr([], inputs, outputs, steps, effects, names.with_unknown_names())
    return core.ClosedJaxpr(jaxpr, [])


def _interpret(
    program: Any,
    inputs: list[Any],
    rule: Rule,
    constant: Callable[[Any], Any],
    origin: Any,
    whole: str,
) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, inputs))
    values.update(zip(jaxpr.constvars, map(constant, getattr(program, "consts", ()))))

    def read(atom: Any) -> Any:
        return constant(_value_of(atom)) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name in _CALLS and equation.primitive.name != whole:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            # JAX traces its own functions once, so the lines within them are of some earlier call.
            source = getattr(inner, "jaxpr", inner).debug_info.func_filename or ""
            own = equation if source.startswith(jax.__path__[0]) else None
            results = _interpret(inner, operands, rule, constant, origin or own, whole)
        else:
            results = list(rule(Step(equation, origin or equation), operands))
        values.update(zip(equation.outvars, results))
    return list(map(read, jaxpr.outvars))


def steps_from(program: Program, marked: list[bool]) -> list[Step]:
    """The steps, in order, on the way from the `marked` leaves of the arguments to the result."""
    steps: list[Step] = []

    def rule(step: Step, operands: list[Any]) -> list[Any]:
        """A value is None, or else the numbers of the steps that lead to it from those leaves."""
        earlier = [x for x in operands if x is not None]
        steps.append(step)
        own = frozenset([len(steps) - 1]).union(*earlier) if earlier else None
        return [own] * len(step.equation.outvars)

    results = program.interpret(rule, lambda _: None, [frozenset() if x else None for x in marked])
    return [steps[index] for index in sorted(frozenset().union(*filter(None, results)))]


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    """The shape of `array`, and its dtype under JAX's present settings."""
    return jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array))
