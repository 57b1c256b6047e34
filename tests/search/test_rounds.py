"""What the rounds of a search may spend."""

import jax.numpy as jnp

from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions
from grassgeo._search.single.rounds import _limits, _plan, finalist_count


def options_for(rank, **changes):
    return SearchOptions.checked(padded_rank=rank, **FIT_DEFAULTS | changes).in_dtype(jnp.float32)


def plan(rank, count, **changes):
    return _plan(jnp.int32(rank), jnp.float32(count), options_for(rank, **changes))


def exchanges(*sizes, **changes):
    rounds = plan(*sizes, **changes)
    return int(rounds.convergence - rounds.exchanges)


def test_effort_buys_no_more_work_on_a_longer_series():
    usual = exchanges(4, 1000)
    assert usual == exchanges(4, 200) > 0
    for count in 2000, 20_000, 1_000_000:
        assert exchanges(4, count) * count <= usual * 1000
    assert exchanges(4, 8000, effort=8) == usual


def test_restarts_are_tried_for_longer_before_any_is_dropped():
    assert finalist_count(options_for(40)) == 5 and finalist_count(options_for(200)) == 1
    low, high = (_limits(0, plan(rank, 800), options_for(rank)).max_steps for rank in (40, 200))
    assert high > 2 * low
