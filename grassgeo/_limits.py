"""The largest counts that can be served, so that a larger one is refused before any work."""

import numbers

MOST_STEPS = 2**31 - 1  # they are counted in int32
MOST_RESTARTS = 10_000  # each is traced into the program, and holds its own start and result
MOST_EFFORT = 10**6  # the rounds are counted in int32 too
MOST_HISTORY = 2**28  # recorded errors, over all restarts
MOST_ITEMS = 10**6  # of segments, substeps, frames, and the rows of a sweep


def check_limit(name: str, value: object, most: int) -> None:
    """Raise if `value` is a number above `most`. A JAX array must be converted by the caller."""
    if isinstance(value, numbers.Real) and float(value) > most:
        raise ValueError(f"{name} is {value:,}, but can be at most {most:,}. Lower it.")
