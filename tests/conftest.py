import os
import tempfile

import jax
import pytest

from bench import cases

# Tests share shapes, and a cache lets the workers and child processes share their compilations.
_CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", tempfile.mkdtemp(prefix="grassgeo-"))
jax.config.update("jax_compilation_cache_dir", _CACHE)
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data():
    """The folder of public data sets."""
    if not cases.DATA.is_dir():
        pytest.skip("the public data sets are absent")
    return cases.DATA
