"""Evaluate a geodesic or a piecewise geodesic in NumPy, so that nothing is compiled.

In segment s, between the knots tau_s and tau_(s+1), the basis (n, r) is

    V(tau) = (A_s cos(phase) + B_s sin(phase)) R_s^T,
    phase = angles_s (tau - tau_s) / (tau_(s+1) - tau_s),

where the cosines and sines scale columns, the frame [A_s, B_s] is orthonormal, and the rotation R_s
makes V continuous at the knots. This is the Grassmann geodesic of Edelman, Arias and Smith (1998),
"The geometry of algorithms with orthogonality constraints". Each time is evaluated in its own
segment only, so the cost is linear in the number of segments.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grassgeo._geodesic import Geodesic
from grassgeo._piecewise import AnyGeodesic


class LocalBases(NamedTuple):
    """Bases at k times within one frame: at the time `columns[j]`, V = frame @ mixing[j]."""

    columns: np.ndarray  # (k,), indices of the times
    frame: np.ndarray  # (n, w), orthonormal
    mixing: np.ndarray  # (k, w, r)


def segment_of(knots: tuple[float, ...] | np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The index of the segment of each time. The first and last segments extend outwards."""
    return np.searchsorted(np.asarray(knots)[1:-1], tau, side="right")


class NumpyGeodesic:
    """The basis of a JAX geodesic with S segments, in float64. A `Geodesic` has S = 1.

    Attributes:
        knots: (S + 1,), the ends of the segments in tau.
        angles: (S, r), how far each direction turns over a segment.
        frames: S arrays [A_s, B_s] of shape (n, 2r).
        rotations: (S, r, r), the matrices R_s.
    """

    def __init__(self, geodesic: AnyGeodesic) -> None:
        self.angles = np.atleast_2d(np.asarray(geodesic.angles, float))
        if isinstance(geodesic, Geodesic):
            self.knots = np.array([0.0, 1.0])
            self.frames = [np.asarray(geodesic.frame, float)]
            self.rotations = np.eye(self.angles.shape[1])[None]
            return
        self.knots = np.array(geodesic.knots)
        self.rotations = np.asarray(geodesic.rotations, float)
        self.frames = []
        start = np.asarray(geodesic.start, float)  # V where the current segment begins
        for segment, direction in enumerate(np.asarray(geodesic.directions, float)):
            tangent, triangle = np.linalg.qr(direction - start @ (start.T @ direction))
            tangent *= np.copysign(1, np.diag(triangle))  # makes the QR factors unique
            self.frames.append(np.hstack([start @ self.rotations[segment], tangent]))
            start = self._unrotated(segment, self.angles[segment]) @ self.rotations[segment].T

    def basis(self, tau: np.ndarray) -> np.ndarray:
        """V (n, r) at a scalar time."""
        ((segment, _, phase),) = self._by_segment(np.reshape(tau, 1))
        return self._unrotated(segment, phase[:, 0]) @ self.rotations[segment].T

    def slope(self, tau: np.ndarray) -> np.ndarray:
        """dV/dtau (n, r) at a scalar time."""
        ((segment, _, phase),) = self._by_segment(np.reshape(tau, 1))
        speeds = self.angles[segment] / np.diff(self.knots)[segment]
        by_phase = self._unrotated(segment, phase[:, 0] + np.pi / 2)  # the derivative in the phase
        return by_phase * speeds @ self.rotations[segment].T

    def compress(self, Y: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The coordinates (r, K) of `Y` (n, K): column k is V(tau[k])^T Y[:, k]."""
        Z = np.empty((self.angles.shape[1], len(tau)))
        for segment, columns, phase in self._by_segment(tau):
            along_a, along_b = np.split(self.frames[segment].T @ Y[:, columns], 2)
            unrotated = np.cos(phase) * along_a + np.sin(phase) * along_b
            Z[:, columns] = self.rotations[segment] @ unrotated
        return Z

    def decompress(self, Z: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The states (n, K) with coordinates `Z` (r, K): column k is V(tau[k]) Z[:, k]."""
        Y = np.empty((len(self.frames[0]), len(tau)))
        for segment, columns, phase in self._by_segment(tau):
            unrotated = self.rotations[segment].T @ Z[:, columns]
            in_frame = np.vstack([np.cos(phase) * unrotated, np.sin(phase) * unrotated])
            Y[:, columns] = self.frames[segment] @ in_frame
        return Y

    def project(self, Y: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Each column of `Y` (n, K), projected on the basis at its own time."""
        return self.decompress(self.compress(Y, tau), tau)

    def local_bases(self, tau: np.ndarray) -> Iterator[LocalBases]:
        """The bases at the times `tau` (K,) in factored form, segment by segment."""
        for segment, columns, phase in self._by_segment(tau):
            cos_and_sin = np.vstack([np.cos(phase), np.sin(phase)]).T  # (k, 2r)
            mixing = cos_and_sin[:, :, None] * np.tile(self.rotations[segment].T, (2, 1))
            yield LocalBases(columns, self.frames[segment], mixing)

    def _unrotated(self, segment: int, phase: np.ndarray) -> np.ndarray:
        """A cos(phase) + B sin(phase), (n, r), in the frame of `segment` and for `phase` (r,)."""
        A, B = np.split(self.frames[segment], 2, axis=1)
        return A * np.cos(phase) + B * np.sin(phase)

    def _by_segment(self, tau: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each segment that holds some of `tau`, with their indices (k,) and phases (r, k)."""
        segments = segment_of(self.knots, tau)
        order = np.argsort(segments, kind="stable")
        used, firsts = np.unique(segments[order], return_index=True)
        for segment, columns in zip(used, np.split(order, firsts[1:])):
            start, end = self.knots[segment : segment + 2]
            fraction = (tau[columns] - start) / (end - start)
            yield segment, columns, np.outer(self.angles[segment], fraction)
