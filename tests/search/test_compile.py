"""Options for the compiler go only to the kind of device that they are for."""

import types

import jax
import numpy as np

from grassgeo._search import compile


def test_options_follow_the_default_device_and_not_the_default_backend(monkeypatch):
    used = []
    monkeypatch.setattr(compile, "_jit", lambda function, options: used.append(options) or function)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.devices("cpu")[0]):
        compile.call(abs, np.ones(2), options=compile.FOR_A_SOLVER)
    monkeypatch.setattr(compile, "default_device", lambda: types.SimpleNamespace(platform="gpu"))
    compile.call(abs, np.ones(2), options=compile.FOR_A_SOLVER)
    compile.call(
        abs, jax.device_put(np.ones(2), jax.devices("cpu")[0]), options=compile.FOR_A_SOLVER
    )
    assert list(map(bool, used)) == [True, False, True]
