"""The defaults of a search, in a module of their own so that `--help` need not import JAX."""

from typing import Any

GRAD_TOL = 1e-4
STALL_TOL = 5e-4
MAX_STEPS = 5000
RESTARTS = 5  # one for each kind of start in `single/starts.py`

# The options that `fit` passes on to the search. They are `solve`'s defaults, except `effort`.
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
