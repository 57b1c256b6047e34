"""The threads that compile and run a fit's search."""

import jax
import numpy as np
import pytest

from grassgeo._basis.fitting.search import programs
from tests.helpers import python


def test_a_failed_compilation_is_tried_again(monkeypatch):
    def double(x):
        return 2 * x

    def out_of_memory(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", out_of_memory)
        with pytest.raises(MemoryError):
            programs.run([(double, ())], [np.ones(3, "f4")])
    assert programs.run([(double, ())], [np.ones(3, "f4")])[0].tolist() == [2, 2, 2]


@pytest.mark.parametrize("room", [1, 2, 100])
def test_a_batch_follows_the_memory_and_uses_all_devices(monkeypatch, room):
    """Each member learns on which device it ran, and how many ran there with it."""
    devices = jax.local_device_count()

    @jax.custom_batching.custom_vmap
    def company(x):
        return 0 * x + 1

    company.def_vmap(lambda size, _, x: (0 * x + size, True))

    def where(x, shift):
        return x + shift, company(x), 0 * x + (jax.lax.axis_index("seeds") if devices > 1 else 0)

    monkeypatch.setattr(programs, "free_memory", lambda _: 2 * room * 8001)
    members = list(np.arange(4 * devices, dtype="i4"))
    values, sizes, places = zip(*programs.run([(where, ())], members, np.int32(5), floats=1000))
    assert list(values) == [x + 5 for x in members]
    assert set(sizes) == {min(room, 4)} and set(places) == set(range(devices))


AFTER_THE_MAIN_THREAD = """
import threading
from grassgeo import fit
from tests.helpers import T, waves

def work():
    threading.main_thread().join()
    print(fit(waves(), T, rank=2).rank)

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_fit_works_in_a_thread_that_outlives_the_main_one():
    done = python("-c", AFTER_THE_MAIN_THREAD)
    assert done.stdout == "2\n", done.stderr
