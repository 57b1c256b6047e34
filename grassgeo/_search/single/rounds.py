"""The rounds of a guided search: trials, exchanges of columns, the way to the stop, a polish."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._geodesic import Geodesic
from grassgeo._linalg.sharding import while_loop
from grassgeo._linalg.trees import select, take
from grassgeo._optim.results import Result, Status
from grassgeo._search.defaults import STALL_TOL
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import argmin_finite, as_results, ranking, resume
from grassgeo._search.single import overfitting, starts

RACE_STEPS = 30
_TRIAL_STEPS = 25  # enough to tell a good basin from a bad one
_TRIAL_COLUMNS = 20  # the rank times the number of trials: low ranks get the most
_FINALIST_RANK = 64  # above it, steps are so dear that fewer and fewer restarts are finished
_CHOOSING_STEPS = 60  # the trial there: after fewer, the leader is only the fastest starter
_SETTLED = 1.01  # times the squared error of POD(2r), which no geodesic beats

# What an effort of 1 buys up to these ranks. Beyond them steps are dear and minima alike.
_EXCHANGES, _EXCHANGE_STEPS, _EXCHANGE_RANK = 44, 40, 7
_EFFORT_SNAPSHOTS = 1000  # a longer series gets as much work, and so fewer rounds
_FEW_SNAPSHOTS = 4  # for each coordinate. With fewer, a deeper minimum is one that fits the noise
_POLISH, _POLISH_RANK = 30, 20  # by this factor the leader's stall is judged more strictly


class _Plan(NamedTuple):
    """The numbers of the rounds at which each kind begins, and what they may spend."""

    exchanges: Array
    from_leader: Array  # exchanges now vary the best restart, where before each varied its own
    finish: Array
    finalists: Array  # how many restarts go on to their stop in that round
    polish: Array  # the factor on the stall rule in the round after `finish`
    trial_steps: Array


class _Rounds(NamedTuple):
    number: Array
    kept: Result  # a batch: each restart's best so far
    scores: Array  # (restarts,), theirs


def _plan(rank: Array, count: Array, options: SearchOptions) -> _Plan:
    size = rank.astype(options.effort.dtype)
    effort = jnp.where((count < _FEW_SNAPSHOTS * size) | options.race, 0, options.effort)
    effort *= jnp.minimum(_EFFORT_SNAPSHOTS / count, 1)
    trials = jnp.clip(_TRIAL_COLUMNS // rank, 1, 1 if options.race else starts.MAX_TRIALS)
    exchanges = (effort * _EXCHANGES * jnp.minimum(_EXCHANGE_RANK / size, 1) ** 3).astype(jnp.int32)
    polish = 1 + effort * _POLISH * jnp.minimum(_POLISH_RANK / size, 1) ** 4
    share = 0 if options.race else jnp.minimum(_FINALIST_RANK / size, 1) ** 2
    finalists = jnp.maximum(share * options.restarts, 1).astype(jnp.int32)
    steps = jnp.where(finalists < options.restarts, _CHOOSING_STEPS, _TRIAL_STEPS)
    return _Plan(trials, trials + exchanges // 2, trials + exchanges, finalists, polish, steps)


def run_rounds(key: Array, problem: Problem, rank: Array, options: SearchOptions) -> Result:
    """Each round starts anew and keeps what is better, until the last ones go on to the stop.

    All rounds share one loop, so that the solver is compiled once.
    """
    dtype, count, size = problem.Y.dtype, options.restarts, len(problem.Y)
    guides, plan = (
        starts.guide_frames(problem, rank, options.padded_rank),
        _plan(rank, problem.size, options),
    )
    bound = pod_energy(problem.energies, 2 * rank) + problem.outside

    def is_settled(runs: Result) -> Array:
        """Whether other starts have nothing to find."""
        return jnp.min(runs.cost) ** 2 <= _SETTLED * bound

    def fresh_starts(state: _Rounds) -> Geodesic:
        number = state.number
        noise = jax.random.normal(
            jax.random.fold_in(key, number), (count, size + 1, 2 * options.padded_rank), dtype
        )
        own = jnp.arange(count, dtype=jnp.int32)
        parents = take(
            state.kept.point, jnp.where(number < plan.from_leader, own, argmin_finite(state.scores))
        )
        draft = select(
            number < plan.exchanges,
            starts.trial_draft(noise, guides, rank, jnp.minimum(number, plan.exchanges - 1)),
            starts.exchange_draft(noise, parents, problem, rank),
        )
        return starts.from_draft(draft, problem, rank)

    def one_round(state: _Rounds) -> _Rounds:
        number, kept, kept_scores = state
        going_on, polishing = number >= plan.finish, number > plan.finish
        earlier = kept._replace(
            point=select(going_on, kept.point, fresh_starts(state)),
            steps=jnp.where(going_on, kept.steps, 0),
        )
        finalists = jnp.where(polishing | is_settled(kept), 1, plan.finalists)
        chosen = ~going_on | (ranking(kept_scores) < finalists)
        runs = resume(problem, earlier, _limits(number, plan, options), chosen=chosen)
        # The leader had stopped by the user's rules before its polish.
        cut_short = polishing & (runs.status == Status.MAX_STEPS.value)
        runs = runs._replace(status=jnp.where(cut_short, kept.status, runs.status))
        scores = overfitting.scores(problem, runs.point, runs.cost)
        better = (number == 0) | going_on | (scores < kept_scores) | jnp.isnan(kept_scores)
        kept, scores = jax.vmap(select)(better, (runs, scores), (kept, kept_scores))
        following = jnp.maximum(number + 1, jnp.where(is_settled(kept), plan.finish, 0))
        return _Rounds(following, kept, scores)

    frames = jnp.zeros((count, size, 2 * options.padded_rank), dtype)
    blank = as_results(Geodesic(frames, jnp.zeros((count, options.padded_rank), dtype)), options)
    last = jnp.where(plan.polish >= 2, plan.finish + 1, plan.finish)
    state = _Rounds(jnp.int32(0), blank, blank.cost)
    return while_loop(lambda state: state.number <= last, one_round, state).kept


def _limits(number: Array, plan: _Plan, options: SearchOptions) -> SearchOptions:
    """When the restarts stop in this round."""
    steps = (
        RACE_STEPS
        if options.race
        else jnp.where(number < plan.exchanges, plan.trial_steps, _EXCHANGE_STEPS)
    )
    steps = jnp.where(number >= plan.finish, options.max_steps, steps)
    steps = jnp.where(number > plan.finish, steps // 2, steps)  # some are left for all features
    # Only the stage after these rounds may run without a stall rule.
    stall_tol = jnp.where(options.stall_tol > 0, options.stall_tol, STALL_TOL)
    return options.replace(
        stall_tol=jnp.where(number > plan.finish, stall_tol / plan.polish, stall_tol),
        max_steps=jnp.minimum(steps, options.max_steps),
    )
