"""Why an optimisation stopped."""

import enum


class Status(enum.IntEnum):
    """The codes in `status` arrays. Compare with `==`, or get a name with `Status(int(code))`."""

    CONVERGED = 0  # the gradient's norm is below grad_tol
    STALLED = 1  # the last steps gained less than stall_tol
    ROUND_OFF = 2  # the fit is exact, or no step is left that the dtype can resolve
    MAX_STEPS = 3  # ran out of steps
    NON_FINITE = 4  # the cost or its gradient is NaN or infinite
    BAD_INPUT = 5  # Y or tau holds NaN or infinity
    DROPPED = 6  # fell behind in a race
    POD_FALLBACK = 7  # nothing beat POD(r), which took this restart's place
