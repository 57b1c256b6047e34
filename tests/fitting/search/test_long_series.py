"""A million snapshots: compiled, but not run."""

import jax
import numpy as np
import pytest

from grassgeo._fitting import sizes
from grassgeo._fitting.search import programs, single
from grassgeo._search.compile import FOR_A_SOLVER
from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_search_needs_no_more_than_was_checked_beforehand():
    features, count, rank = 80, 2**20, 20
    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(features, count), (count,)])
    options = SearchOptions.checked(padded_rank=rank, **FIT_DEFAULTS).in_dtype(float)
    rest = np.int32(rank), single.SearchData(*shapes, np.array(count)), options
    rough = programs.prepare(single._coarse_search, np.int64(0), *rest, options=FOR_A_SOLVER)
    last = programs.prepare(single._final_search, rough.outputs, *rest, options=FOR_A_SOLVER)
    for program in rough, last:
        buffers = program.compiled.result().memory_analysis()
        needed = buffers.temp_size_in_bytes + buffers.argument_size_in_bytes
        assert needed <= 8 * sizes.search_floats(count, features, rank, options.restarts)
