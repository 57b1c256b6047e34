"""The map between physical fields and the flat real state in which the basis is orthonormal.

    state = gain * (entries[kept] - offset)

The entries of a field are its cells in C order; for a complex field, all real parts and then all
imaginary parts. The Euclidean norm of the state is the weighted and scaled norm of the fit.
"""

import dataclasses
import functools
import math

import numpy as np
from jax.typing import DTypeLike

from grassgeo._data.snapshots.tiles import Tile
from grassgeo._host.arrays import HostOrDevice, SameKind, is_jax
from grassgeo._host.devices import to_host
from grassgeo._linalg.numpy_or_jax import Values, library


@dataclasses.dataclass(frozen=True, eq=False)
class Encoding:
    """The mask, reference and gains that turn a field into a state of size n.

    Attributes:
        field_shape: the shape of one snapshot.
        is_complex: whether the field is complex, and so has two entries for each cell.
        kept: (entries,) of bool, False where the field is masked. None if nothing is.
        offset: (n,), the reference field at the kept entries.
        gain: (n,), sqrt(the cell's weight) / (the variable's scale). None for ones. A gain of
            zero masks an entry too, but leaves it in the state, as a zero.
    """

    field_shape: tuple[int, ...]
    is_complex: bool
    kept: np.ndarray | None
    offset: HostOrDevice
    gain: Values | None

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """(entries,): each entry's row in the state, or -1 if it is masked."""
        if self.kept is None:
            return np.arange(len(self.offset))
        return np.where(self.kept, np.cumsum(self.kept) - 1, -1)

    @property
    def size(self) -> int:
        """n, the size of the state."""
        return len(self.offset)

    def check_real(self, dtype: DTypeLike) -> None:
        """Raise if values of this `dtype` are complex, and the field is not."""
        if np.dtype(dtype).kind == "c" and not self.is_complex:
            raise ValueError(
                "These values are complex, but the model was fitted to real ones. "
                "Fit complex data, or pass their real part."
            )

    def on_host(self) -> "Encoding":
        """This encoding with its `offset` in NumPy."""
        if not is_jax(self.offset):
            return self
        return dataclasses.replace(self, offset=to_host(self.offset))

    def encode_tile(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """The rows (c,) of the state that `tile` covers, and their encoded values (c, k).

        The values of `tile` may be overwritten.
        """
        rows = self.rows[tile.entries]
        values = tile.values
        if self.kept is not None:
            values = values[rows >= 0]
            rows = rows[rows >= 0]
        values -= self.offset[rows, None].astype(values.dtype)
        if self.gain is not None:
            values *= self.gain[rows, None]
        return rows, values

    def restricted(self, cells: np.ndarray) -> tuple["Encoding", np.ndarray]:
        """The encoding of the flat `cells` (c,) alone, and their rows in the whole state."""
        entries = cells
        if self.is_complex:
            entries = np.concatenate([cells, cells + math.prod(self.field_shape)])
        rows = self.rows[entries]
        kept = rows >= 0
        rows = rows[kept] if kept.any() else np.zeros(1, int)  # `to_fields` needs a row to index
        gain = None if self.gain is None else self.gain[rows]
        mask = None if kept.all() else kept
        return Encoding((len(cells),), self.is_complex, mask, self.offset[rows], gain), rows

    def at_all_entries(self, states: Values, fill: float = 0) -> Values:
        """`states` (n, K) as (entries, K), with rows of `fill` for the masked entries."""
        if self.kept is None:
            return states
        return library(states).where(self.kept[:, None], states[self.rows], fill)

    def with_all_entries(self) -> "Encoding":
        """The same map for a state that holds zeros at the masked entries, and needs no indices."""
        if self.kept is None:
            return self
        gain = np.ones(self.size) if self.gain is None else self.gain
        offset, gain = (self.at_all_entries(x[:, None])[:, 0] for x in (self.offset, gain))
        return dataclasses.replace(self, kept=None, offset=offset, gain=gain)

    def encode(self, fields: SameKind, dtype: DTypeLike, *, with_offset: bool = True) -> SameKind:
        """The states (n, K) of NumPy or JAX `fields` of shape (*field_shape, K)."""
        states = entries_of(fields, self.is_complex).astype(dtype)
        if self.kept is not None:
            states = states[np.flatnonzero(self.kept)]
        if with_offset:
            states = states - self.offset.astype(dtype)[:, None]
        if self.gain is None:
            return states
        gain = self.gain.astype(dtype)[:, None]
        return gain * library(states).where(gain > 0, states, 0)

    def to_fields(self, states: SameKind, *, with_offset: bool, masked: float = np.nan) -> SameKind:
        """Physical fields (*field_shape, K) from NumPy or JAX `states` (n, K).

        Masked cells get the value `masked`. Modes and rates of change have no offset.
        """
        xp = library(states)
        if self.gain is not None:
            # No division by zero, which would put NaN into a gradient.
            gain = self.gain.astype(states.dtype)[:, None]
            states = xp.where(gain > 0, states / xp.where(gain > 0, gain, 1), masked)
        if with_offset:
            states = states + self.offset.astype(states.dtype)[:, None]
        states = self.at_all_entries(states, masked)
        if self.is_complex:
            half = len(states) // 2
            as_complex = np.result_type(states.dtype, np.complex64)
            states = states[:half].astype(as_complex) + 1j * states[half:].astype(as_complex)
        return states.reshape(*self.field_shape, states.shape[-1])


def entries_of(fields: SameKind, is_complex: bool) -> SameKind:
    """The real entries (entries, K) of NumPy or JAX `fields` of shape (*field_shape, K).

    A complex value with one NaN part is NaN in both of its entries.
    """
    xp = library(fields)
    flat = fields.reshape(math.prod(fields.shape[:-1]), fields.shape[-1])
    if not is_complex:
        return flat
    gaps = xp.isnan(flat)
    return xp.concatenate([xp.where(gaps, np.nan, part) for part in (flat.real, flat.imag)])


def cell_index(entry: int, field_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The index in the field of the cell that the flat `entry` belongs to."""
    flat_cell = entry % math.prod(field_shape)
    return tuple(int(index) for index in np.unravel_index(flat_cell, field_shape))
