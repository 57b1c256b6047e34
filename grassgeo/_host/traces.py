"""Trace a function, or take its trace from disk: JAX's own cache saves only the compilation.

Nothing is read or written until `keep_in` is called, as the command line does.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from grassgeo._host.atomic import atomic_path

_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """From now on, in this process. The folder must be the user's own, like JAX's cache."""
    global _folder
    _folder = folder


def lowered(
    function: Callable[..., Any], structure: Any, shapes: Sequence[jax.ShapeDtypeStruct]
) -> jax.stages.Lowered:
    """`function` as one of the leaves of its arguments, which have this `structure`."""

    def flat(*leaves: jax.Array) -> Any:
        return function(*structure.unflatten(leaves))

    flat.__name__ = function.__name__
    if _folder is not None:
        about = _sources(), jax.__version__, jax.default_backend(), function.__name__, structure
        digest = hashlib.sha256(repr((about, shapes)).encode()).hexdigest()
        path = _folder / f"trace-{digest}-cache"
        # An entry may be absent or damaged, and a program that calls the host cannot be exported.
        with contextlib.suppress(Exception):
            return _restored(path, flat.__name__).lower(*shapes)
        with contextlib.suppress(OSError, ImportError, NotImplementedError):
            _store(path, flat, shapes)
            return _restored(path, flat.__name__).lower(*shapes)
    return jax.jit(flat).lower(*shapes)


def _store(path: Path, flat: Callable[..., Any], shapes: Sequence[jax.ShapeDtypeStruct]) -> None:
    structures = []

    def leaves_of(*leaves: jax.Array) -> list[jax.Array]:
        outputs, structure = jax.tree.flatten(flat(*leaves))
        structures.append(structure)
        return outputs

    program = jax.export.export(jax.jit(leaves_of))(*shapes).serialize()
    entry = pickle.dumps((program, structures[0]))
    with atomic_path(path) as draft:
        draft.write_bytes(hashlib.sha256(entry).digest() + entry)


def _restored(path: Path, name: str) -> jax.stages.Wrapped:
    raw = path.read_bytes()
    if hashlib.sha256(raw[32:]).digest() != raw[:32]:
        raise OSError(f"{path} is damaged.")
    program, structure = pickle.loads(raw[32:])
    exported = jax.export.deserialize(program)
    _load_lapack()

    def flat(*leaves: jax.Array) -> Any:
        return structure.unflatten(exported.call(*leaves))

    flat.__name__ = name
    return jax.jit(flat)


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a factorisation. A stored one would crash before."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


@functools.cache
def _sources() -> str:
    """Changes with any of this package's code."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
