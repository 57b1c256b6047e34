"""Helpers for code that is written once and runs on both NumPy and JAX arrays."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from grassgeo._host.arrays import is_jax
from grassgeo._linalg.arithmetic import matmul

Values = Any  # a NumPy or a JAX array; the arguments of one call are all of the same kind


def library(values: Values) -> ModuleType:
    """`jax.numpy` for a JAX array, and `numpy` for any other."""
    return jnp if is_jax(values) else np


def product(left: Values, right: Values) -> Values:
    """`left @ right`, at full precision also on accelerators that would round it."""
    return matmul(left, right) if is_jax(left) else left @ right
