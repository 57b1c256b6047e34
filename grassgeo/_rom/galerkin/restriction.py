"""From a JAX function and some entries of its result: a function of only the entries they need.

It serves m sets of entries with one program, whose tables of indices are padded to one shape.
Nothing here knows of bases.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from grassgeo._rom.galerkin.program import Program
from grassgeo._rom.galerkin.stencils import Argument, Constant, Entries, Groups, Node, Stencils

_NEUTRAL = {"sum": 0, "prod": 1}  # other reductions are padded with one of their own members


class Restricted(NamedTuple):
    """f(x, *others).ravel()[wanted[i]] is `function(i, x.ravel()[needed[i]], *others)`.

    `others` are given as their leaves.
    """

    needed: np.ndarray  # (m, N)
    function: Program


class _Task(NamedTuple):
    """What is computed of a node."""

    entries: np.ndarray | None  # (m, k), ascending in each row, or None for all
    operands: list[Any]  # `Entries` or values, with a first axis of m


def restrict(stencils: Stencils, wanted: np.ndarray) -> Restricted:
    """The function of the `stencils` at each row of the `wanted` entries (m, k) of its result."""
    result = Entries(stencils.result.ravel()[wanted])
    tasks = _tasks(stencils, result)

    def function(row: Array, *leaves: Array) -> Array:
        values: dict[int, Array] = {}

        def read(operand: Any) -> Array:
            if not isinstance(operand, Entries):
                return _row(operand, row)
            sources, places = _places(stencils, tasks, operand.numbers)
            joined = jnp.concatenate([values[source] for source in sources])
            if np.array_equal(places, [np.arange(len(joined))] * len(places)):
                return joined
            return joined.at[_row(places.astype(np.uint32), row)].get(mode="promise_in_bounds")

        for index, task in sorted(tasks.items()):
            node = stencils.nodes[index]
            if isinstance(node, Argument):
                value = leaves[node.index]
            elif isinstance(node, Constant):
                value = read(task.operands[0])
            elif isinstance(node, Groups):
                members, is_member = map(read, task.operands)
                if node.reduction in _NEUTRAL:
                    members = jnp.where(is_member, members, _NEUTRAL[node.reduction])
                value = getattr(jnp, node.reduction)(members, axis=1).astype(members.dtype)
            else:
                value = node.function(*map(read, task.operands))
            values[index] = jnp.ravel(value)
        return read(result)

    needed = tasks[0].entries
    assert needed is not None
    first, *others = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in stencils.arguments)
    shapes = (
        jax.ShapeDtypeStruct((), np.uint32),
        jax.ShapeDtypeStruct(needed.shape[1:], first.dtype),
    )
    return Restricted(needed, Program.of(function, *shapes, *others))


def _tasks(stencils: Stencils, result: Entries) -> dict[int, _Task]:
    """By the index of each node that the `result` (m, k) needs, from the last to the first."""
    count, tasks = len(result.numbers), {}
    asked: dict[int, list[np.ndarray]] = {0: [np.zeros((2, 1), int)]}  # rows above entries

    def ask(numbers: np.ndarray) -> None:
        numbers = numbers.reshape(count, -1)
        sources = np.searchsorted(stencils.firsts, numbers, "right") - 1
        for source in np.unique(sources).tolist():
            is_own = sources == source
            own = np.nonzero(is_own)[0], numbers[is_own] - stencils.firsts[source]
            asked.setdefault(source, []).append(np.stack(own))

    ask(result.numbers)
    while asked:
        index = max(asked)
        tasks[index] = _task(stencils.nodes[index], _padded(np.hstack(asked.pop(index)), count))
        for operand in tasks[index].operands:
            if isinstance(operand, Entries):
                ask(operand.numbers)
    return tasks


def _padded(asked: np.ndarray, count: int) -> np.ndarray:
    """The distinct entries of each of `count` rows, from the pairs (2, .) of a row and an entry.

    Rows are filled with entries that are asked for anyway, since others might not be finite.
    """
    rows, entries = np.unique(asked, axis=1)
    ends = np.searchsorted(rows, np.arange(count + 1))
    places = np.minimum(ends[:-1, None] + np.arange(np.diff(ends).max()), ends[1:, None] - 1)
    return entries[places]


def _task(node: Node, entries: np.ndarray) -> _Task:
    """What it takes to compute these `entries` (m, k) of a node."""
    if isinstance(node, Argument):
        return _Task(None if node.index else entries, [])
    if isinstance(node, Constant):
        return _Task(entries, [node.values[entries]])
    if isinstance(node, Groups):
        starts, ends = node.starts[entries][..., None], node.starts[entries + 1][..., None]
        places = starts + np.arange(max((ends - starts).max(), 1))
        return _Task(entries, [Entries(node.members[np.minimum(places, ends - 1)]), places < ends])

    def picked(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(x, (len(entries), *np.shape(x))) if node.whole else x.flat[entries]

    return _Task(None if node.whole else entries, jax.tree.map(picked, node.operands))


def _places(
    stencils: Stencils, tasks: dict[int, _Task], numbers: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The nodes that hold the entries with these `numbers`, and where, once they are joined."""
    sources = np.searchsorted(stencils.firsts, numbers, "right") - 1
    distinct, places, offset = np.unique(sources).tolist(), np.empty(numbers.shape, int), 0
    for source in distinct:
        first, end = stencils.firsts[source : source + 2]
        entries, is_own = tasks[source].entries, sources == source
        own = numbers - first
        if entries is not None and np.array_equal(entries, own):
            own = np.broadcast_to(np.arange(entries.shape[1]), own.shape)
        elif entries is not None:
            own = np.stack(list(map(np.searchsorted, entries, own)))
        places[is_own] = offset + own[is_own]
        offset += end - first if entries is None else entries.shape[1]
    return distinct, places


def _row(table: np.ndarray, row: Array) -> Array:
    """`table[row]`, without looking it up if all rows, or all entries, are the same."""
    if table.size and (table == table.flat[0]).all():
        return jnp.full(table.shape[1:], table.flat[0])
    return jnp.asarray(table[0]) if (table == table[0]).all() else jnp.asarray(table)[row]
