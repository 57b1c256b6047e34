import os
import tempfile
from pathlib import Path

import jax
import pytest

from bench import cases

os.environ.setdefault("MPLBACKEND", "agg")


def pytest_configure(config):
    """Tests share shapes, and a cache lets workers, child processes and runs share compilations."""
    folder = config.cache.mkdir("jax") if hasattr(config, "cache") else tempfile.mkdtemp()
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Compiled programs take memory maps, and Linux ends a process that has 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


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
