"""Judge a solution of the reduced system by a few evaluations of the full equations.

Times are in units of the model's window, and states in those of a typical one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._data.snapshots.times import as_text
from grassgeo._host.notices import warn
from grassgeo._linalg.arithmetic import nonzero
from grassgeo._linalg.numpy_or_jax import Values
from grassgeo._linalg.trees import PyTree, take
from grassgeo._rom.galerkin.inputs import Inputs, Steady
from grassgeo._rom.galerkin.mass import Mass
from grassgeo._rom.galerkin.sampling import AllModes, Sampler
from grassgeo._rom.galerkin.solving import Solved
from grassgeo._rom.galerkin.system import Motion, System

# The shares of a solve's duration at which it is compared with the full equations: a few just after
# its start, and then evenly spaced ones.
_EARLY = 0.002, 0.005, 0.012
_EVEN = np.linspace(0, 1, 13)
# The solution has left the basis if the residual passes this share of the rate of change at two
# of the latter in a row.
_LARGE_RESIDUAL = 0.25
_HARMLESS = 0.02  # of a typical state: an error that is worth no warning
_GROWN = 100  # tiny steps count as a blow-up, and not as stiffness, from this many typical states
_PHASE_SLACK = 0.02  # of the fitted phases: how far a solution may pass them without a warning
_STANDS_OUT = 5  # a miss in the first state does so at this many times the usual one
_SCALE_AXIS = (
    " If the field stacks variables of unlike size, such as displacement and velocity, fit with "
    "scale_axis."
)


class Samples(NamedTuple):
    """A solution at k of its times, and the full equations there."""

    tau: np.ndarray  # (k,)
    motion: Motion  # of the reduced system, with a first axis of k
    args: Callable[[int], PyTree]  # by the index of the time
    rates: np.ndarray  # (k, 2r): frame^T F
    sizes: np.ndarray  # (k,): the norm of the true rate of change
    residuals: np.ndarray  # (k,): that of the part which the reduced system does not follow


class Judge(NamedTuple):
    """The full equations of a model, on the host."""

    basis: DynamicBasis
    sampler: Sampler
    mass: Mass | None

    def samples(
        self, system: System, tau: Values, X: Values, inputs: Inputs, at_once: int
    ) -> Samples:
        """Of the states `X` (k, .) at `tau` (k,). So many fields are worked on `at_once`."""
        motion, varying = jax.device_get(_motions(system, tau, X, inputs))
        steady = jax.device_get(inputs.values) if isinstance(inputs, Steady) else None

        def args(index: int) -> PyTree:
            return steady if varying is None else take(varying, index)

        found = Samples(tau, motion, args, np.empty(motion.y.shape), *np.empty((2, len(tau))))
        modes = AllModes.of(self.basis)
        for own in np.array_split(np.arange(len(tau)), -(-len(tau) // at_once)):
            _, rates, residuals = self._in_full(found, own)
            frames = self.basis._segments.frames[motion.segment[own]]
            found.rates[own] = np.einsum("kp,kpa->ka", modes.overlaps(rates), frames)
            found.sizes[own] = np.linalg.norm(self._as_change(rates), axis=1)
            found.residuals[own] = np.linalg.norm(residuals, axis=1)
        return found

    def warn_of_residual(self, samples: Samples) -> None:
        """Warn if the equations move the state where the basis cannot follow."""
        # Near a steady state the rate itself is all residual, so it is compared with a typical one.
        least = max(np.median(samples.sizes), 1)
        shares = samples.residuals / np.maximum(samples.sizes, least)
        lasts = np.flatnonzero(~(np.minimum(shares[:-1], shares[1:]) <= _LARGE_RESIDUAL))
        lasts = lasts[lasts >= len(_EARLY)].tolist()
        first = next((x for x in lasts if self._is_harmful(samples, x + 1)), None)
        if first is None:
            self._warn_of_start(samples, shares[: len(_EARLY)])
        else:
            warn(
                f"The solution leaves the basis from {time_text(self.basis, samples.tau[first])} "
                f"on: the residual of the equations reaches {shares.max():.0%} of their rate. The "
                "result may be far off. Fit runs like this one, with more segments or a higher "
                f"rank, and with align=True if its pace differs.{_SCALE_AXIS}"
            )

    def _warn_of_start(self, samples: Samples, shares: np.ndarray) -> None:
        """Warn of a brief residual at the start, with these `shares` of the rate at early times.

        The state then goes only 1 - share^2 of its way, and a wave that is born late stays late.
        """
        start = samples.tau[len(shares)]
        durations = np.diff(samples.tau[: len(shares)], prepend=start)
        lost = shares * samples.residuals[: len(shares)] * durations
        if lost.sum() > _HARMLESS and self._is_harmful(samples, int(lost.argmax())):
            warn(
                f"The basis cannot follow the sudden start at {time_text(self.basis, start)}: it "
                f"misses {shares.max():.0%} of the rate of change, and the solution may lag for "
                "good. Start from a snapshot a little later, or fit with more snapshots there."
            )

    def _is_harmful(self, samples: Samples, index: int) -> bool:
        """Whether the residual r there leads to an error, and is not just damped, as by diffusion.

        Damped at the rate d = -<r, J r> / <r, r>, it leaves the error ||r|| / d.
        """
        own = np.array([index])
        states, rates, residual = self._in_full(samples, own)
        direction = residual / samples.residuals[index]
        moved = self._rates(samples, own, states + _HARMLESS * direction)
        return not samples.residuals[index] < -np.sum(self._as_change(moved - rates) * direction)

    def _in_full(self, samples: Samples, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """The states, F and the residuals, (k, n) each, at the times with the indices `own`."""
        motion = take(samples.motion, own)
        frames = self.basis._segments.frames[motion.segment]
        weights = np.einsum("kpa,jka->jkp", frames, np.stack([motion.y, motion.followed]))
        states, followed = np.split(AllModes.of(self.basis).states(np.vstack(weights)), 2)
        rates = self._rates(samples, own, states)
        followed = followed if self.mass is None else (self.mass.matrix @ followed.T).T
        return states, rates, self._as_change(rates - followed)

    def _rates(self, samples: Samples, own: np.ndarray, states: np.ndarray) -> np.ndarray:
        times = self.basis._timing.window.numeric.physical(samples.tau[own])
        return self.sampler.rates(times, states, map(samples.args, own))

    def _as_change(self, rates: np.ndarray) -> np.ndarray:
        """Values of F (k, n) as rates of change of the state: roughly, by a lumped mass matrix."""
        return rates if self.mass is None else rates * self.mass.inverse_of_lumped


def checked_times(system: System, tau: np.ndarray, inputs: Inputs) -> np.ndarray:
    """Where to judge a solve over the times `tau`. One is moved to where args are most unusual."""
    early, even = (tau[0] + np.ptp(tau) * np.array(shares) for shares in (_EARLY, _EVEN))
    if not isinstance(inputs, Steady):
        unusual = tau[int(_most_unusual(inputs, system.time(tau)))]
        even[1 + np.abs(even[1:] - unusual).argmin()] = unusual if unusual > tau[0] else even[1]
    return np.r_[early, even]


@jax.jit
def _most_unusual(inputs: Inputs, times: Values) -> jax.Array:
    """The index of the time at which an entry of args is the most mean deviations off its mean."""
    scores = jnp.zeros(len(times))
    for leaf in jax.tree.leaves(jax.vmap(inputs.__call__)(times)):
        off = jnp.abs(leaf - leaf.mean(axis=0)).reshape(len(times), -1)
        scores = jnp.maximum(scores, (off / nonzero(off.mean(axis=0))).max(axis=1, initial=0))
    return scores.argmax()


@jax.jit
def _motions(system: System, tau: Values, X: Values, inputs: Inputs) -> tuple[Motion, PyTree]:
    """The system at k times, and their args if those vary."""

    def at(tau: jax.Array, x: jax.Array) -> tuple[Motion, PyTree]:
        args = inputs(system.time(tau))
        return system.motion(tau, x, args), None if isinstance(inputs, Steady) else args

    return jax.vmap(at)(tau, X)


def time_text(basis: DynamicBasis, tau: Values) -> str:
    """The physical time at `tau`, for a message."""
    time = basis._timing.window.physical(tau)
    digits = 3 - int(np.floor(np.log10(basis._timing.window.span)))
    return f"t = {as_text(np.round(time, digits) if time.dtype.kind == 'f' else time)}"


def raise_if_failed(basis: DynamicBasis, solved: Solved) -> None:
    """Raise a `FloatingPointError` unless the solve, in NumPy, has reached its last time."""
    if solved.is_done:
        return
    size = float(np.linalg.norm(solved.x[: basis.rank].astype(float)))
    when = time_text(basis, solved.tau)
    if _GROWN < size < np.inf:
        raise FloatingPointError(
            f"The solution blows up at {when}, where it is {size:.2g} times a typical state. "
            f"Check the signs in rhs and its args, or stop earlier.{_SCALE_AXIS}"
        )
    raise FloatingPointError(
        f"The solver is stuck at {when}: rhs is not finite there, or the solution blows up, or it "
        "changes too fast to follow. Check rhs and its args."
    )


def warn_of_phases(
    basis: DynamicBasis, knots: np.ndarray, tau: np.ndarray, phases: np.ndarray
) -> None:
    """Warn if the `phases` at the ascending times `tau` leave those between the `knots`."""
    low, high = knots[[0, -1]]
    is_outside = np.abs(phases - np.clip(phases, low, high)) > _PHASE_SLACK * (high - low)
    if is_outside.any():
        warn(
            f"From {time_text(basis, tau[is_outside.argmax()])} the solution leaves the fitted "
            "phases, and nothing ties the basis to the data there. Stop earlier, or fit runs "
            "that go as far."
        )


def warn_of_first_state(
    basis: DynamicBasis, first: np.ndarray, weights: np.ndarray, tau: float
) -> None:
    """Warn if the `weights` (p, 1), with which a solve starts, are not the state `first`.

    They may miss much more of it than of the fitted ones, or a cell that no mode can move.
    """
    modes, state = basis._on_host(), first[:, 0] / basis._typical_norm
    held = modes.vectors @ modes.alike(weights[:, 0] / basis._typical_norm)
    missed = np.abs(state - held)
    usual = 0.05 if basis._statistics is None else basis._statistics.residual / basis._typical_norm
    allowed = np.clip(_STANDS_OUT * usual, _HARMLESS, _LARGE_RESIDUAL)
    norm, is_missed = np.linalg.norm(missed), missed > _HARMLESS * np.abs(held).max()
    is_far = norm > allowed * max(np.linalg.norm(held), 1)
    stands_out = missed.max() > _STANDS_OUT * norm / len(missed) ** 0.5 and is_missed.any()
    is_fixed = (is_far or stands_out) and AllModes.of(basis).are_fixed()[is_missed].any()
    if is_far or is_fixed:
        warn(
            f"The solution is outside the basis from its start, {time_text(basis, tau)}: the basis "
            f"misses {norm / np.linalg.norm(state):.0%} of the first state"
            + ", which differs from all fitted ones where those never vary" * bool(is_fixed)
            + ". Check the first time, or fit runs like this one."
        )
