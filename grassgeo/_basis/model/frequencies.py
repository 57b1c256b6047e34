"""How fast each column of a basis turns, and how much of the energy it carries.

A column that turns by the angle theta over a window of length T has the frequency
theta / (2 pi T). Over several segments the angles add up, which gives a mean frequency.
"""

from typing import NamedTuple

import numpy as np

from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._geodesics.segments import Segments

# A coordinate counts as steady if it varies about its mean by less than this share of its size.
_STEADY_VARIATION = 0.2
_TABLE_ROWS = 10


class ModeSummary(NamedTuple):
    """One column of a basis."""

    frequency: float  # turns per unit of time, or per second for dates
    energy: float | None  # its share of ||Q - reference||^2; unknown for files of format 1
    steady: bool  # whether its coordinate is nearly constant, so the frequency is the data's own


def describe_modes(
    geodesic: Segments, span: float, statistics: CoordinateStatistics | None
) -> list[ModeSummary]:
    """A summary of each column of `geodesic`, over a window of length `span`."""
    angles = np.linalg.norm(geodesic.rotations * geodesic.angles[:, None], axis=2).sum(axis=0)
    frequencies = (angles / (2 * np.pi * span)).tolist()
    if statistics is None:
        return [ModeSummary(frequency, None, False) for frequency in frequencies]
    shares = statistics.size**2 / (np.sum(statistics.size**2) + statistics.residual**2)
    is_constant = statistics.variation < _STEADY_VARIATION * statistics.size
    makes_a_turn = angles > 2 * np.pi
    is_one_geodesic = len(geodesic.angles) == 1
    steady = is_constant & makes_a_turn & is_one_geodesic
    return list(map(ModeSummary, frequencies, shares.tolist(), steady.tolist()))


def mode_table(modes: list[ModeSummary], unit: str) -> str:
    """A line for each of the leading columns, with frequencies in `unit`."""
    title = f"frequency ({unit})" if unit else "frequency"
    width = max(len(title), 12)
    lines = [f"column  {title:>{width}}    energy"]
    for index, (frequency, energy, steady) in enumerate(modes[:_TABLE_ROWS]):
        share = "" if energy is None else f"{100 * energy:.3g} %"
        mark = "  steady" if steady else ""
        lines.append(f"{index:>6}  {frequency:>{width}.4g}  {share:>8}{mark}".rstrip())
    if len(modes) > _TABLE_ROWS:
        lines.append(f"and {len(modes) - _TABLE_ROWS} more")
    return "\n".join([*lines, "Only a steady column's frequency is that of the data."])
