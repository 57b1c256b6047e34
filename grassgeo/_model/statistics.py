"""What the coordinates did on the fitted snapshots: the prior for gaps, and the columns' table."""

from typing import NamedTuple

import numpy as np

from grassgeo._model.host_path import HostPath
from grassgeo._snapshots.timeline import Timeline

_STEADY = 0.2  # the most that a coordinate may vary about its mean, beside its size
_SHOWN = 10  # columns in a table
_A_TURN = 2 * np.pi  # with less in the window, there is no frequency to speak of


class Statistics(NamedTuple):
    """Root mean squares over the fitted snapshots."""

    size: np.ndarray  # (r,), of each coordinate
    variation: np.ndarray  # (r,), of its deviation from its mean in the run
    roughness: np.ndarray  # (r,), of its steps over the root of their length in tau
    residual: np.ndarray  # of the norm that the basis misses

    @classmethod
    def of(cls, Z: np.ndarray, timeline: Timeline, missed: float) -> "Statistics":
        """From the coordinates (r, K), and the energy that they miss in all."""
        tau, links = timeline
        runs = np.split(Z, np.flatnonzero(~links) + 1, axis=1)
        deviations = np.hstack([run - run.mean(axis=1, keepdims=True) for run in runs])
        steps = np.sum(np.diff(Z)[:, links] ** 2, axis=1) / (np.diff(tau)[links].sum() or 1)
        squares = (
            np.mean(Z**2, axis=1),
            np.mean(deviations**2, axis=1),
            steps,
            max(missed, 0) / len(tau),
        )
        return cls(*map(np.sqrt, squares))

    def prior_sizes(self) -> np.ndarray:
        """`size`, but never zero."""
        return self.size + 1e-8 * self.size.max()


class Column(NamedTuple):
    """One column of a basis."""

    frequency: float  # turns per unit of time, or per second for dates; a chain's is its mean
    energy: float | None  # its share of ||Q - reference||^2; unknown for files of version 1
    steady: bool  # whether the data turns with it, so that the frequency is the data's own


def describe(path: HostPath, span: float, statistics: Statistics | None) -> list[Column]:
    """The columns of `path`, over a window that lasts `span`."""
    turns = np.linalg.norm(path.rotations * path.angles[:, None], axis=2).sum(axis=0)
    frequencies = (turns / (2 * np.pi * span)).tolist()
    if statistics is None:
        return [Column(frequency, None, False) for frequency in frequencies]
    shares = statistics.size**2 / (np.sum(statistics.size**2) + statistics.residual**2)
    steady = (
        (statistics.variation < _STEADY * statistics.size)
        & (turns > _A_TURN)
        & (len(path.angles) == 1)
    )
    return list(map(Column, frequencies, shares.tolist(), steady.tolist()))


def column_table(columns: list[Column], unit: str) -> str:
    """A line for each of the leading columns, with frequencies in `unit`."""
    title = f"frequency ({unit})" if unit else "frequency"
    lines = [f"column  {title:>12}    energy"]
    for index, (frequency, energy, steady) in enumerate(columns[:_SHOWN]):
        share = "" if energy is None else f"{100 * energy:.3g} %"
        mark = "  steady" if steady else ""
        lines.append(
            f"{index:>6}  {frequency:>{max(len(title), 12)}.4g}  {share:>8}{mark}".rstrip()
        )
    if len(columns) > _SHOWN:
        lines.append(f"and {len(columns) - _SHOWN} more")
    return "\n".join([*lines, "Only a steady column's frequency is that of the data."])
