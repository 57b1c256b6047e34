"""Starts for a chain of geodesics. In NumPy: they are small, and would be slow to compile."""

import jax
import numpy as np

from grassgeo._geodesic import Geodesic
from grassgeo._piecewise import PiecewiseGeodesic

# The widths, in pieces, of the Gaussian time windows behind the restarts' local POD bases. Narrow
# ones start far from the snapshots between the knots, but lead to the better minima.
_WINDOWS = (0.1, 0.15, 0.2, 0.28)


def chain_starts(
    seed: int, Y: np.ndarray, tau: np.ndarray, incumbent: PiecewiseGeodesic, count: int
) -> PiecewiseGeodesic:
    """A batch of `count` starts for features `Y` (n, K) at `tau`; the last is `incumbent`."""
    rng, knots = np.random.default_rng(seed), incumbent.knots
    position = np.interp(tau, knots, np.arange(len(knots)))
    starts = []
    for restart in range(count - 1):
        jittered = Y * (1 + 0.1 * rng.normal(size=len(tau)))
        window, rank = _WINDOWS[restart % len(_WINDOWS)], incumbent.start.shape[1]
        bases = [
            _local_modes(jittered, (position - knot) / window, rank) for knot in range(len(knots))
        ]
        starts.append(_shortest_path(bases, knots))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *starts, incumbent)


def cut_up(geodesic: Geodesic, knots: tuple[float, ...]) -> PiecewiseGeodesic:
    """The same path as `geodesic`, in pieces."""
    first, second = np.split(geodesic.frame, 2, axis=1)
    phase = np.outer(knots[:-1], geodesic.angles)[:, None]
    unturned = np.tile(np.eye(first.shape[1]), (len(phase), 1, 1))
    directions = second * np.cos(phase) - first * np.sin(phase)
    angles = np.outer(np.diff(knots), geodesic.angles)
    return PiecewiseGeodesic(first, directions, unturned, angles, knots)  # type: ignore[arg-type]


def _local_modes(Y: np.ndarray, distance: np.ndarray, rank: int) -> np.ndarray:
    # The floor settles, by the other snapshots, the modes that a narrow window leaves open.
    weights = np.exp(-0.5 * distance**2) + 1e-12
    return np.linalg.eigh((Y * weights) @ Y.T)[1][:, : -rank - 1 : -1]


def _shortest_path(bases: list[np.ndarray], knots: tuple[float, ...]) -> PiecewiseGeodesic:
    """Join the subspaces of `bases` by their principal angles."""
    joint, rank, steps = bases[0], bases[0].shape[1], []
    for target in bases[1:]:
        turn, cosines, pairing = np.linalg.svd(joint.T @ target)
        angles = np.arccos(np.minimum(cosines, 1))
        # Widest angle first: QR then fills in the directions that zero angles leave open.
        q, r = np.linalg.qr(np.hstack([joint, (target @ pairing.T)[:, ::-1]]))
        direction = (q * np.where(np.diag(r) < 0, -1, 1))[:, : rank - 1 : -1]
        joint = (joint @ turn * np.cos(angles) + direction * np.sin(angles)) @ turn.T
        steps.append((direction, turn, angles))
    directions, turns, all_angles = map(np.stack, zip(*steps))
    return PiecewiseGeodesic(bases[0], directions, turns, all_angles, knots)  # type: ignore[arg-type]
