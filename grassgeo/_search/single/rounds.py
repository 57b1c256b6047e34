"""The coarse stage of the search for one geodesic: iterated local search from several starts.

The error has many local minima, which differ in the planes that the columns turn in. So several
searches, the restarts, run in parallel under `vmap`. In each round, a restart proposes a geodesic,
minimises the error from there, and accepts the result if it scores better than the one it has.

    round         starts from                                        solver runs for
    trial         a guess from the data                              a few steps
    exchange      the restart's geodesic, with a few planes redrawn  a few steps
    convergence   the restart's geodesic; finalists only             until it stalls
    polish        the restart's geodesic; the best restart only      until a stricter stall

The finalists are the restarts with the best scores, usually all. `effort` scales the exchanges and
the polish, and 0 leaves them out. There is no polish either unless all restarts are finalists.

All rounds are iterations of one `while_loop`, and differ only in traced values, so that the solver
is compiled once for them. That is why a new start is drafted both ways, and one is selected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grassgeo._geodesics.single import Geodesic
from grassgeo._linalg.sharding import cond, while_loop
from grassgeo._linalg.trees import select
from grassgeo._optim.results import Result, Status
from grassgeo._search.defaults import STALL_TOL
from grassgeo._search.options import SearchOptions
from grassgeo._search.problem import Problem, pod_energy
from grassgeo._search.restarts import as_results, ranking, resume
from grassgeo._search.single import overfitting, starts

RACE_STEPS = 30  # of every restart with `race=True`, before only the best goes on
_TRIAL_STEPS = 25  # enough to tell a good start from a bad one
_STEPS_BEFORE_DROPPING = 60  # in a trial, if only its leaders go on and so must be told apart
_TRIAL_COLUMNS = 20  # the number of trials is this // rank
_ALL_FINISH_RANK = 64  # above it steps are expensive, and ever fewer restarts are finalists
_OPTIMAL_FACTOR = 1.01  # a squared error within this factor of its lower bound counts as optimal

_EXCHANGE_ROUNDS = 44  # at an effort of 1
_EXCHANGE_STEPS = 40  # in each of them
_POLISH_FACTOR = 30  # by which an effort of 1 makes the stall rule stricter
# Above these sizes the effort is scaled down, so that its time stays about the same. At high ranks
# the minima are also more alike.
_EXCHANGE_RANK = 7
_POLISH_RANK = 20
_EFFORT_SNAPSHOTS = 1000
_FEW_SNAPSHOTS = 4  # for each coordinate. With fewer, more effort would only fit noise, so it is 0


class _Plan(NamedTuple):
    """The number of the first round of each kind. Trials begin at 0; a polish comes last."""

    exchanges: Array
    convergence: Array
    polish_factor: Array  # divides `stall_tol` in the polish. Below 2 there is no polish


class _State(NamedTuple):
    """The state between two rounds."""

    number: Array  # of the next round
    accepted: Result  # a batch: each restart's best so far
    scores: Array  # (restarts,): their squared errors on and between the snapshots


def run_rounds(key: Array, problem: Problem, rank: Array, options: SearchOptions) -> Result:
    """Each restart's best result: frames (restarts, m, 2w), angles (restarts, w) and errors.

    Args:
        key: for the random parts of the starts.
        problem: the snapshots in m POD coordinates.
        rank: r, which may be traced. The planes from r up to w = `options.padded_rank` are zero.
        options: the number of restarts, the effort, and the solver with its stopping rules.
    """
    restarts, m, w = options.restarts, len(problem.Y), options.padded_rank
    dtype = problem.Y.dtype
    guides = starts.guide_frames(problem, rank, w)
    plan = _plan(rank, problem.size, options)
    finalists = finalist_count(options)
    # A geodesic stays within 2r fixed modes, so none has a smaller squared error than POD(2r).
    lower_bound = pod_energy(problem.energies, 2 * rank) + problem.outside

    def any_is_optimal(batch: Result) -> Array:
        return jnp.min(batch.cost) ** 2 <= _OPTIMAL_FACTOR * lower_bound

    def propose(state: _State) -> Geodesic:
        """A new start for each restart: that of a trial or of an exchange, as the plan says."""
        number = state.number
        noise = jax.random.normal(jax.random.fold_in(key, number), (restarts, m + 1, 2 * w), dtype)
        trial = starts.trial_draft(noise, guides, rank, jnp.minimum(number, plan.exchanges - 1))
        exchange = starts.exchange_draft(noise, state.accepted.point, problem, rank)
        draft = select(number < plan.exchanges, trial, exchange)
        return starts.from_draft(draft, problem, rank, options)

    def one_round(state: _State) -> _State:
        number, old, old_scores = state
        continues = number >= plan.convergence  # convergence and polish go on from `old`
        is_polish = number > plan.convergence

        # 1. Propose. A new start counts its steps from zero.
        start = old._replace(
            point=cond(continues, lambda: old.point, lambda: propose(state)),
            steps=jnp.where(continues, old.steps, 0),
        )

        # 2. Minimise: every restart from a new start, or else only those with the best scores.
        best_count = jnp.where(is_polish | any_is_optimal(old), 1, finalists)
        chosen = ~continues | (ranking(old_scores) < best_count)
        new = resume(problem, start, _limits(number, plan, options), chosen)
        # A polish that runs out of steps is no failure: the user's rules had been met before it.
        cut_short = is_polish & (new.status == Status.MAX_STEPS.value)
        new = new._replace(status=jnp.where(cut_short, old.status, new.status))

        # 3. Accept or reject. The score also counts the error between the snapshots.
        new_scores = overfitting.scores(problem, new.point, new.cost, options)
        accept = (number == 0) | continues | (new_scores < old_scores) | jnp.isnan(old_scores)
        accepted, scores = jax.vmap(select)(accept, (new, new_scores), (old, old_scores))

        # 4. Once a restart is optimal, skip the remaining trials and exchanges.
        skip_to = jnp.where(any_is_optimal(accepted), plan.convergence, 0)
        return _State(jnp.maximum(number + 1, skip_to), accepted, scores)

    zeros = Geodesic(jnp.zeros((restarts, m, 2 * w), dtype), jnp.zeros((restarts, w), dtype))
    placeholder = as_results(zeros, options)  # round 0 replaces it
    state = _State(jnp.int32(0), placeholder, placeholder.cost)
    if finalists == restarts:
        last = jnp.where(plan.polish_factor >= 2, plan.convergence + 1, plan.convergence)
        return while_loop(lambda state: state.number <= last, one_round, state).accepted

    # Under `vmap` an idle restart costs as much as a working one, so fewer finalists converge after
    # the loop, in a smaller batch with its own copy of the solver.
    state = while_loop(lambda state: state.number < plan.convergence, one_round, state)
    limits = _limits(plan.convergence, plan, options).in_batches_of(finalists)
    return resume(problem, state.accepted, limits, ranking(state.scores) < finalists)


def finalist_count(options: SearchOptions) -> int:
    """How many restarts are converged after the trials and exchanges."""
    share = 0 if options.race else min(_ALL_FINISH_RANK / options.padded_rank, 1) ** 2
    return max(int(share * options.restarts), 1)


def _plan(rank: Array, count: Array, options: SearchOptions) -> _Plan:
    """The rounds for this `rank` and `count` snapshots."""
    r = rank.astype(options.effort.dtype)
    effort = jnp.where((count < _FEW_SNAPSHOTS * r) | options.race, 0, options.effort)
    effort *= jnp.minimum(_EFFORT_SNAPSHOTS / count, 1)
    trials = jnp.clip(_TRIAL_COLUMNS // rank, 1, 1 if options.race else starts.MAX_TRIALS)
    exchanges = effort * _EXCHANGE_ROUNDS * jnp.minimum(_EXCHANGE_RANK / r, 1) ** 3
    exchanges = exchanges.astype(jnp.int32)
    polish = 1 + effort * _POLISH_FACTOR * jnp.minimum(_POLISH_RANK / r, 1) ** 4
    return _Plan(trials, trials + exchanges, polish)


def _limits(number: Array, plan: _Plan, options: SearchOptions) -> SearchOptions:
    """`options` with the `max_steps` and `stall_tol` of the round `number`."""
    if options.race:
        trial_steps = RACE_STEPS
    elif finalist_count(options) < options.restarts:
        trial_steps = _STEPS_BEFORE_DROPPING
    else:
        trial_steps = _TRIAL_STEPS
    is_polish = number > plan.convergence
    steps = jnp.where(number < plan.exchanges, trial_steps, _EXCHANGE_STEPS)
    steps = jnp.where(number >= plan.convergence, options.max_steps, steps)
    steps = jnp.where(is_polish, steps // 2, steps)  # leaves steps for `stages.final_stage`
    # Only the final stage may run without a stall rule.
    stall_tol = jnp.where(options.stall_tol > 0, options.stall_tol, STALL_TOL)
    return options.replace(
        stall_tol=jnp.where(is_polish, stall_tol / plan.polish_factor, stall_tol),
        max_steps=jnp.minimum(steps, options.max_steps),
    )
