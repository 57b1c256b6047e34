"""The defaults of a search, apart from it so that the command line's help needs no JAX."""

from typing import Any

GRAD_TOL, STALL_TOL, MAX_STEPS, RESTARTS = 1e-4, 5e-4, 5000, 5

# Those of `solve`, as `fit` passes them on. It alone searches on for a better minimum.
FIT_DEFAULTS: dict[str, Any] = {
    "solver": "cg",
    "restarts": RESTARTS,
    "init": "auto",
    "grad_tol": GRAD_TOL,
    "stall_tol": STALL_TOL,
    "max_steps": MAX_STEPS,
    "race": False,
    "history": False,
    "effort": 1.0,
}
