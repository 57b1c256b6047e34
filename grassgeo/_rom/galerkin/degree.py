"""Refuse an `rhs` that uses the time, or that is no polynomial in ways that samples could miss.

Samples show a smooth function for what it is. But one with branches, such as an upwind flux, is a
polynomial until some sign changes. Its program shows them.
"""

import re
from typing import Any, NoReturn

import jax
import numpy as np

from grassgeo._linalg.trees import PyTree
from grassgeo._rom.galerkin.program import Program, Step, steps_from
from grassgeo._rom.galerkin.sampling import Sampler

# The primitives that branch, or that become constant to round-off.
_NO_POLYNOMIALS = re.compile(
    "(|arg|cum|reduce_|reduce_window_|scatter-)(max|min)|clamp|sort|top_k|lt|le|gt|ge|eq|ne|"
    "sign|floor|ceil|round|rem|exp|exp2|expm1|tanh|logistic|erf|erfc|atan|atan2"
)


def uses_time(program: Program, args: PyTree) -> bool:
    """Whether t enters the result of the `program` of rhs(t, q, args)."""
    return bool(steps_from(program, [True, False, *[False] * len(jax.tree.leaves(args))]))


def check_polynomial(program: Program | None, sampler: Sampler, degree: int, args: PyTree) -> None:
    """Raise for such an `rhs`. Without a `program`, only its use of the time can be seen."""
    if uses_time(program, args) if program else _touches_time(sampler, args):
        raise ValueError(
            "rhs depends on the time t, but with degree its operators are computed once. Move what "
            "varies into args, which may be a function of the time, or leave out degree."
        )
    count = len(jax.tree.leaves(args))
    causes = f"no polynomial of degree {degree} in q", "not affine in args"
    for of_q, cause in zip((True, False), causes) if program else ():
        if step := _first_branch(program, [False, of_q, *[not of_q] * count]):  # type: ignore[arg-type]
            raise ValueError(
                f"rhs is {cause}, because of {step}. Pass what is not affine as args of its own, "
                "such as the positive and the negative part of a wind, or leave out degree."
            )


def _first_branch(program: Program, marked: list[bool]) -> Step | None:
    """The first step that is no polynomial in the `marked` arguments."""
    steps = steps_from(program, marked)

    def is_squared(value: Any) -> bool:
        """Whether only even powers are taken of `value`, as in abs(q) ** 2."""
        users = [step for step in steps if any(x is value for x in step.equation.invars)]
        return bool(users) and all(
            step.name in ("square", "pow")
            or (step.name == "integer_pow" and step.equation.params["y"] % 2 == 0)
            or (step.name == "mul" and all(x is value for x in step.equation.invars))
            for step in users
        )

    for step in steps:
        is_kink = step.name == "abs" and not is_squared(step.equation.outvars[0])
        # NaN is told by x != x, which takes no branch for numbers.
        is_nan_test = step.name == "ne" and step.equation.invars[0] is step.equation.invars[1]
        if is_kink or (_NO_POLYNOMIALS.fullmatch(step.name) and not is_nan_test):
            return step
    return None


class _Untouchable:
    """Stands in for the time. Whatever is done with it raises a TypeError."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError

    __bool__ = __eq__ = __ne__ = __hash__ = __array__ = _refuse


def _touches_time(sampler: Sampler, args: PyTree) -> bool:
    equations = sampler.equations
    try:
        with np.errstate(all="ignore"):
            sampler.rhs(_Untouchable(), equations.field(equations.offset), args)
    except (TypeError, AttributeError):
        return True
    return False
