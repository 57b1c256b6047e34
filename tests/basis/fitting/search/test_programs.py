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
            programs.run(double, np.ones(3, np.float32), options=())
    assert programs.run(double, np.ones(3, np.float32), options=()).tolist() == [2, 2, 2]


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
