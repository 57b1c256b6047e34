"""What the rounds of a search may spend."""

import jax.numpy as jnp

from grassgeo._search.defaults import FIT_DEFAULTS
from grassgeo._search.options import SearchOptions
from grassgeo._search.single.rounds import _plan


def plan(rank, count, **changes):
    options = SearchOptions.checked(padded_rank=rank, **FIT_DEFAULTS | changes).in_dtype(
        jnp.float32
    )
    return _plan(jnp.int32(rank), jnp.float32(count), options)


def exchanges(*sizes, **changes):
    rounds = plan(*sizes, **changes)
    return int(rounds.finish - rounds.exchanges)


def test_effort_buys_no_more_work_on_a_longer_series():
    usual = exchanges(4, 1000)
    assert usual == exchanges(4, 200) > 0
    for count in 2000, 20_000, 1_000_000:
        assert exchanges(4, count) * count <= usual * 1000
    assert exchanges(4, 8000, effort=8) == usual


def test_restarts_are_tried_for_longer_before_any_is_dropped():
    low, high = plan(40, 800), plan(200, 800)
    assert low.finalists == 5 and high.finalists == 1
    assert high.trial_steps > 2 * low.trial_steps
