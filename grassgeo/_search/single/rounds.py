"""The coarse stage of a guided search for one geodesic, as a sequence of rounds.

The error has many local minima, which differ in the planes that the columns turn in. In each round
all restarts take some steps in parallel. The rounds are, in order:

1. Trials: a few steps from each of several guided starts. Each restart keeps its best.
2. Exchanges: a few columns get new planes, and the result is kept if it is better after some steps.
   In the first half each restart varies its own geodesic, and in the second all vary the best one.
3. Convergence: the finalists, usually all restarts, run until they stall.
4. Polish: the best one goes on under a stricter stall rule.

`effort` scales rounds 2 and 4, and 0 leaves them out. Round 4 is also left out when there are fewer
finalists than restarts. All rounds work in float32 on a few leading POD coordinates; a final stage
then refines their best results on all of them, in full precision.
"""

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

# For each of the next five, more finds the best minimum more often, and takes longer.
RACE_STEPS = 30  # of every restart with `race=True`, before only the best goes on
_TRIAL_STEPS = 25  # enough to tell a good start from a bad one
_STEPS_BEFORE_DROPPING = 60  # in a trial after which some are dropped: early leads mislead
_TRIAL_COLUMNS = 20  # the rank times the number of trials, so low ranks get the most
_ALL_FINISH_RANK = 64  # above it steps are expensive, and ever fewer restarts are converged

# If the best squared error is within this factor of POD's with 2r modes, which no geodesic beats,
# no other start is tried. A larger factor stops sooner, and may give up that much.
_OPTIMAL_FACTOR = 1.01

# What an effort of 1 buys. More makes the result depend less on the seed, in proportion to the
# time.
_EXCHANGE_ROUNDS = 44
_EXCHANGE_STEPS = 40  # in each of them
_POLISH_FACTOR = 30  # by which the stall rule becomes stricter
# Above these sizes an effort buys ever less, so that its time stays about the same. At high ranks
# the minima are also more alike.
_EXCHANGE_RANK = 7
_POLISH_RANK = 20
_EFFORT_SNAPSHOTS = 1000
# With fewer snapshots than this for each coordinate, effort is ignored: a deeper minimum would be
# one that fits the noise.
_FEW_SNAPSHOTS = 4


class _Plan(NamedTuple):
    """The number of the first round of each kind. The trials begin at 0."""

    exchanges: Array
    exchanges_of_best: Array
    convergence: Array
    polish_factor: Array  # on the stall rule. Below 2 there is no polish


class _State(NamedTuple):
    """The state between two rounds."""

    number: Array  # of the next round
    kept: Result  # a batch: each restart's best so far
    scores: Array  # (restarts,): their squared errors on and between the snapshots


def finalist_count(options: SearchOptions) -> int:
    """How many restarts are converged after the trials and exchanges."""
    share = 0 if options.race else min(_ALL_FINISH_RANK / options.padded_rank, 1) ** 2
    return max(int(share * options.restarts), 1)


def _plan(rank: Array, count: Array, options: SearchOptions) -> _Plan:
    """The rounds for this rank and `count` snapshots."""
    size = rank.astype(options.effort.dtype)
    effort = jnp.where((count < _FEW_SNAPSHOTS * size) | options.race, 0, options.effort)
    effort *= jnp.minimum(_EFFORT_SNAPSHOTS / count, 1)
    trials = jnp.clip(_TRIAL_COLUMNS // rank, 1, 1 if options.race else starts.MAX_TRIALS)
    exchanges = effort * _EXCHANGE_ROUNDS * jnp.minimum(_EXCHANGE_RANK / size, 1) ** 3
    exchanges = exchanges.astype(jnp.int32)
    polish = 1 + effort * _POLISH_FACTOR * jnp.minimum(_POLISH_RANK / size, 1) ** 4
    return _Plan(trials, trials + exchanges // 2, trials + exchanges, polish)


def run_rounds(key: Array, problem: Problem, rank: Array, options: SearchOptions) -> Result:
    """The batch of restarts after all rounds. They share one loop, so the solver compiles once."""
    dtype = problem.Y.dtype
    frames_shape = options.restarts, len(problem.Y), 2 * options.padded_rank
    guides = starts.guide_frames(problem, rank, options.padded_rank)
    plan = _plan(rank, problem.size, options)
    finalists = finalist_count(options)
    lower_bound = pod_energy(problem.energies, 2 * rank) + problem.outside

    def is_optimal(runs: Result) -> Array:
        return jnp.min(runs.cost) ** 2 <= _OPTIMAL_FACTOR * lower_bound

    def new_starts(state: _State) -> Geodesic:
        """Those of a trial or of an exchange, whichever this round is."""
        number = state.number
        restarts, size, columns = frames_shape
        noise_key = jax.random.fold_in(key, number)
        noise = jax.random.normal(noise_key, (restarts, size + 1, columns), dtype)
        own = jnp.arange(restarts, dtype=jnp.int32)
        parents = jnp.where(number < plan.exchanges_of_best, own, argmin_finite(state.scores))
        draft = select(
            number < plan.exchanges,
            starts.trial_draft(noise, guides, rank, jnp.minimum(number, plan.exchanges - 1)),
            starts.exchange_draft(noise, take(state.kept.point, parents), problem, rank),
        )
        return starts.from_draft(draft, problem, rank, options)

    def one_round(state: _State) -> _State:
        number, kept, kept_scores = state
        converging = number >= plan.convergence
        polishing = number > plan.convergence
        earlier = kept._replace(
            point=select(converging, kept.point, new_starts(state)),
            steps=jnp.where(converging, kept.steps, 0),
        )
        how_many = jnp.where(polishing | is_optimal(kept), 1, finalists)
        chosen = ~converging | (ranking(kept_scores) < how_many)
        runs = resume(problem, earlier, _limits(number, plan, options), chosen=chosen)
        # A polish that runs out of steps is no failure: the user's rules had been met before it.
        cut_short = polishing & (runs.status == Status.MAX_STEPS.value)
        runs = runs._replace(status=jnp.where(cut_short, kept.status, runs.status))

        scores = overfitting.scores(problem, runs.point, runs.cost, options)
        keep_new = (number == 0) | converging | (scores < kept_scores) | jnp.isnan(kept_scores)
        kept, scores = jax.vmap(select)(keep_new, (runs, scores), (kept, kept_scores))
        following = jnp.maximum(number + 1, jnp.where(is_optimal(kept), plan.convergence, 0))
        return _State(following, kept, scores)

    angles = jnp.zeros((options.restarts, options.padded_rank), dtype)
    blank = as_results(Geodesic(jnp.zeros(frames_shape, dtype), angles), options)
    state = _State(jnp.int32(0), blank, blank.cost)
    if finalists == options.restarts:
        last = jnp.where(plan.polish_factor >= 2, plan.convergence + 1, plan.convergence)
        return while_loop(lambda state: state.number <= last, one_round, state).kept

    # The finalists leave the batch, so that they do not pay for the restarts that are dropped.
    state = while_loop(lambda state: state.number < plan.convergence, one_round, state)
    limits = _limits(plan.convergence, plan, options).in_batches_of(finalists)
    return resume(problem, state.kept, limits, chosen=ranking(state.scores) < finalists)


def _limits(number: Array, plan: _Plan, options: SearchOptions) -> SearchOptions:
    """`options` with the stopping rules of the round `number`."""
    if options.race:
        trial_steps = RACE_STEPS
    elif finalist_count(options) < options.restarts:
        trial_steps = _STEPS_BEFORE_DROPPING
    else:
        trial_steps = _TRIAL_STEPS
    polishing = number > plan.convergence
    steps = jnp.where(number < plan.exchanges, trial_steps, _EXCHANGE_STEPS)
    steps = jnp.where(number >= plan.convergence, options.max_steps, steps)
    steps = jnp.where(polishing, steps // 2, steps)  # leaves steps for the final stage
    # Only the final stage may run without a stall rule.
    stall_tol = jnp.where(options.stall_tol > 0, options.stall_tol, STALL_TOL)
    return options.replace(
        stall_tol=jnp.where(polishing, stall_tol / plan.polish_factor, stall_tol),
        max_steps=jnp.minimum(steps, options.max_steps),
    )
