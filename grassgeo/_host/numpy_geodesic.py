"""A path's methods in NumPy: they compile nothing, and take a time linear in the pieces."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grassgeo._geodesic import Geodesic
from grassgeo._piecewise import AnyGeodesic


class LocalBases(NamedTuple):
    """At the time with the index `columns[j]`, the basis is `frame @ mixing[j]`."""

    columns: np.ndarray  # (k,)
    frame: np.ndarray  # (n, w)
    mixing: np.ndarray  # (k, w, r)


def segment_of(knots: tuple[float, ...] | np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The index of the piece that each time falls in."""
    return np.searchsorted(np.asarray(knots)[1:-1], tau, side="right")


class NumpyGeodesic:
    """The same basis as `path`, in float64. One geodesic is a chain of one piece."""

    def __init__(self, path: AnyGeodesic) -> None:
        self.angles = np.atleast_2d(np.asarray(path.angles, float))
        if isinstance(path, Geodesic):
            self.knots, self.frames = np.array([0.0, 1.0]), [np.asarray(path.frame, float)]
            self.rotations = np.eye(self.angles.shape[1])[None]
            return
        self.knots, self.rotations = np.array(path.knots), np.asarray(path.rotations, float)
        self.frames, joint = [], np.asarray(path.start, float)
        for piece, direction in enumerate(np.asarray(path.directions, float)):
            heading, scales = np.linalg.qr(direction - joint @ (joint.T @ direction))
            heading *= np.copysign(1, np.diag(scales))
            self.frames.append(np.hstack([joint @ self.rotations[piece], heading]))
            joint = self._at(piece, self.angles[piece]) @ self.rotations[piece].T

    def basis(self, tau: np.ndarray) -> np.ndarray:
        """V (n, r) at a scalar time."""
        ((piece, _, phase),) = self._by_piece(np.reshape(tau, 1))
        return self._at(piece, phase[:, 0]) @ self.rotations[piece].T

    def slope(self, tau: np.ndarray) -> np.ndarray:
        """Its derivative in tau."""
        ((piece, _, phase),) = self._by_piece(np.reshape(tau, 1))
        speeds = self.angles[piece] / np.diff(self.knots)[piece]
        return self._at(piece, phase[:, 0] + np.pi / 2) * speeds @ self.rotations[piece].T

    def compress(self, Y: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The coordinates (r, K) of `Y` (n, K)."""
        Z = np.empty((self.angles.shape[1], len(tau)))
        for piece, columns, phase in self._by_piece(tau):
            first, second = np.split(self.frames[piece].T @ Y[:, columns], 2)
            Z[:, columns] = self.rotations[piece] @ (np.cos(phase) * first + np.sin(phase) * second)
        return Z

    def decompress(self, Z: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The states (n, K) with coordinates `Z` (r, K)."""
        Y = np.empty((len(self.frames[0]), len(tau)))
        for piece, columns, phase in self._by_piece(tau):
            turned = self.rotations[piece].T @ Z[:, columns]
            Y[:, columns] = self.frames[piece] @ np.vstack(
                [np.cos(phase) * turned, np.sin(phase) * turned]
            )
        return Y

    def project(self, Y: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Each column of `Y`, projected on the basis at its own time."""
        return self.decompress(self.compress(Y, tau), tau)

    def local_bases(self, tau: np.ndarray) -> Iterator[LocalBases]:
        """The bases at `tau`, piece by piece."""
        for piece, columns, phase in self._by_piece(tau):
            waves = np.vstack([np.cos(phase), np.sin(phase)]).T[:, :, None]
            yield LocalBases(
                columns, self.frames[piece], waves * np.tile(self.rotations[piece].T, (2, 1))
            )

    def _at(self, piece: int, phase: np.ndarray) -> np.ndarray:
        first, second = np.split(self.frames[piece], 2, axis=1)
        return first * np.cos(phase) + second * np.sin(phase)

    def _by_piece(self, tau: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each piece that holds some of `tau`, with their indices (k,) and their phases (r, k)."""
        pieces = segment_of(self.knots, tau)
        order = np.argsort(pieces, kind="stable")
        used, firsts = np.unique(pieces[order], return_index=True)
        for piece, columns in zip(used, np.split(order, firsts[1:])):
            start, end = self.knots[piece : piece + 2]
            yield (
                piece,
                columns,
                np.outer(self.angles[piece], (tau[columns] - start) / (end - start)),
            )
