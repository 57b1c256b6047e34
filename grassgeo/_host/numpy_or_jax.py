"""For small arithmetic that is written once, for NumPy and for JAX."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from grassgeo._host.arrays import is_jax
from grassgeo._linalg.arithmetic import matmul

Values = Any  # NumPy or JAX, but not both


def library(values: Values) -> ModuleType:
    """The one that `values` belong to."""
    return jnp if is_jax(values) else np


def product(left: Values, right: Values) -> Values:
    """The matrix product, at full precision."""
    return matmul(left, right) if is_jax(left) else left @ right
