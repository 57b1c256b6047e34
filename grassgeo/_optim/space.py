"""The search space of a pytree: Stiefel manifolds for some leaves, flat space for the rest.

A Stiefel leaf, or frame, is a matrix (..., n, p) whose columns must stay orthonormal. The frames of
geodesics are found by their type, and the user can mark others with a mask.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo import manifold
from grassgeo._linalg.arithmetic import common_float
from grassgeo._linalg.trees import PyTree

Mask = PyTree | Callable[[PyTree], PyTree]
# A frame or the angles of a geodesic, an array of a `Layer` that is never trained, or any other
# leaf.
Role = Literal["frame", "angles", "constant", "other"]

# A library may turn a geodesic into a dictionary, in which its frame would not be found. Such a
# dictionary is recognised by one of these keys together with the keys listed for it.
_GEODESIC_KEYS = {"frame": {"angles"}, "directions": {"start", "rotations", "angles"}}


@dataclasses.dataclass(frozen=True)
class Space:
    """The product manifold on which a pytree lives; `is_frame` has an entry for each leaf."""

    is_frame: tuple[bool, ...]

    @classmethod
    def of(cls, point: PyTree, stiefel: Mask = None) -> "Space":
        """Find the Stiefel leaves of `point`: those of geodesics, and those `stiefel` marks."""
        is_frame = [
            role == "frame" or marked
            for role, marked in zip(roles_of(point), _marked(point, stiefel))
        ]
        leaves = jax.tree.leaves_with_path(point)
        _refuse_untyped_geodesics([path for path, _ in leaves], is_frame)
        if not any(is_frame):
            raise ValueError(
                "Found no Stiefel leaf among the parameters. Hold the frame in a Geodesic, or "
                "mark it with stiefel=, a tree of booleans shaped like the parameters."
            )
        for (path, leaf), marked in zip(leaves, is_frame):
            shape = jnp.shape(leaf)
            if marked and (len(shape) < 2 or shape[-2] < shape[-1] or jnp.iscomplexobj(leaf)):
                raise ValueError(
                    f"The Stiefel leaf {jax.tree_util.keystr(path)} has shape {shape} and dtype "
                    f"{jnp.result_type(leaf)}. It must be a real (n, p) matrix with n >= p; "
                    "transpose it, or take it out of the mask."
                )
            if marked and jnp.result_type(leaf).itemsize < 4:
                raise ValueError(
                    f"The Stiefel leaf {jax.tree_util.keystr(path)} is {jnp.result_type(leaf)}, in "
                    "which it cannot stay orthonormal. Keep the parameters in float32; activations "
                    "may be narrower."
                )
        return cls(tuple(is_frame))

    def map(
        self, on_frames: Callable[..., Array], on_others: Callable[..., Array], *trees: PyTree
    ) -> PyTree:
        """Like `jax.tree.map`, with one function for the Stiefel leaves and one for the rest."""
        is_frame = iter(self.is_frame)
        return jax.tree.map(lambda *x: (on_frames if next(is_frame) else on_others)(*x), *trees)

    def project(self, point: PyTree, vector: PyTree) -> PyTree:
        """The part of `vector` that is tangent at `point`."""
        return self.map(manifold.project, lambda _, flat: flat, point, vector)

    def longest_step(self, tangent: PyTree) -> Array:
        """The largest norm among the matrices of the Stiefel leaves."""
        frames = [leaf for leaf, flag in zip(jax.tree.leaves(tangent), self.is_frame) if flag]
        squares = [jnp.max(jnp.sum(frame**2, axis=(-2, -1))) for frame in frames]
        widest = common_float(*(square.dtype for square in squares))
        return jnp.sqrt(
            functools.reduce(jnp.maximum, [square.astype(widest) for square in squares])
        )

    def retract(self, point: PyTree, tangent: PyTree) -> PyTree:
        """Step along `tangent`, whose `longest_step` may be up to about one."""
        return self.map(functools.partial(manifold.retract, short=True), jnp.add, point, tangent)

    def transport(self, point: PyTree, new_point: PyTree, tangent: PyTree) -> PyTree:
        """Carry `tangent` from `point` to `new_point`."""
        return self.map(manifold.transport, lambda _, __, flat: flat, point, new_point, tangent)


def step_divisor(frame: Array) -> float:
    """What a step that moves every entry of `frame` (..., n, p) alike is divided by: sqrt(n) / 2.

    A column then turns by twice the entries' step, in radians, whatever its length. A very short
    one, whose entries are about 1 / 2 or more, keeps its step.
    """
    return max(frame.shape[-2] ** 0.5 / 2, 1)


def roles_of(tree: PyTree) -> list[Role]:
    """The role of each leaf, by the type of the node that holds it."""

    def is_ours(node: PyTree) -> bool:
        # By the type, since a wrapper such as nnx.Param forwards the attributes of what it holds.
        return hasattr(type(node), "_stiefel_fields") or hasattr(type(node), "_constant_fields")

    roles: list[Role] = []
    for node in jax.tree.leaves(tree, is_leaf=is_ours):
        if not is_ours(node):
            roles.append("other")
            continue
        for path, child in jax.tree.leaves_with_path(node, lambda x, node=node: x is not node):
            count = len(jax.tree.leaves(child))
            if _name(path[0]) in getattr(node, "_constant_fields", ()):
                roles += ["constant"] * count
            elif _name(path[0]) in getattr(node, "_stiefel_fields", ()):
                roles += ["frame"] * count
            else:
                roles += roles_of(child) if is_ours(child) else ["angles"] * count
    return roles


def _marked(point: PyTree, stiefel: Mask) -> list[bool]:
    """For each leaf, whether the mask marks it. As in Optax, it may be a prefix or a function."""
    if callable(stiefel) and all(callable(leaf) for leaf in jax.tree.leaves(stiefel)):
        stiefel = stiefel(point)
    try:
        spread = jax.tree.map(
            lambda flag, branch: jax.tree.map(lambda _: bool(flag), branch),
            stiefel,
            point,
            is_leaf=lambda node: node is None,
        )
    except ValueError as error:
        raise ValueError(
            f"stiefel= must be a tree of booleans shaped like the parameters: {error}"
        ) from error
    return jax.tree.leaves(spread)


def _refuse_untyped_geodesics(paths: list[jax.tree_util.KeyPath], is_frame: list[bool]) -> None:
    """Raise if a leaf that is not kept orthonormal has the name and the siblings of a frame."""
    names = [tuple(_name(key) for key in path) for path in paths]
    nodes = {name[:end] for name in names for end in range(1, len(name) + 1)}
    for path, name, marked in zip(paths, names, is_frame):
        for depth, field in enumerate(() if marked else name):
            siblings = _GEODESIC_KEYS.get(field)
            if siblings and all((*name[:depth], other) in nodes for other in siblings):
                raise ValueError(
                    f"{jax.tree_util.keystr(path)} looks like part of a geodesic whose type is "
                    "hidden, so it would not be kept orthonormal. In Flax NNX write "
                    "nnx.Param(Geodesic(...)), not Geodesic(nnx.Param(...), ...); or mark the "
                    "leaf with stiefel=."
                )


def _name(key: object) -> str:
    """The attribute name or dictionary key in one entry of a JAX key path."""
    return str(getattr(key, "name", getattr(key, "key", key)))
