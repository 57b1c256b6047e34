"""Long tables, which have a row for each time and place, such as (time, x, y, value)."""

import numpy as np

from grassgeo._data.snapshots.columns import Columns
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._io.contents import Contents, Variable

# The least fraction of all (time, place) pairs that must have a row. Points that move would
# otherwise pass for many fixed places, mostly missing.
_MIN_FILLED_FRACTION = 0.1


def pivot_long_table(columns: Columns, clock: Clock) -> Contents:
    """Describe each field column as a variable (times, places). `clock` has the time of each row.

    Times are sorted, places keep the order of their first rows, and absent rows become NaN.
    """
    times, time_of_row = np.unique(clock.values, return_inverse=True)
    row_count = len(time_of_row)
    keys = columns.key_columns(clock)
    labels = [index for index in keys if columns.roles[index] != "coordinate"]
    coordinates = [index for index in keys if index not in labels]
    # Identify a place by its coordinates if possible, since a text column may be a mere remark.
    for chosen in filter(None, (coordinates, labels, keys)):
        first_rows, place_of_row = _distinct_rows([columns.values[index] for index in chosen])
        pair_count = len(times) * len(first_rows)
        are_distinct = len(np.unique(time_of_row * len(first_rows) + place_of_row)) == row_count
        if are_distinct and row_count >= _MIN_FILLED_FRACTION * pair_count:
            break
    else:
        titles = ", ".join(columns.titles[index] for index in keys)
        cause = "change from one time to the next" if are_distinct else "repeat within one time"
        raise ValueError(
            f"It is a long table, but its places ({titles}) {cause}. Give each place one row at "
            "each time, or a column named id."
        )

    geometry = columns.geometry() if set(coordinates) <= set(chosen) else None
    if geometry is not None:
        geometry = geometry.replace(coordinates=tuple(x[first_rows] for x in geometry.coordinates))
    cell_names = tuple(" ".join(str(columns.values[i][row]) for i in chosen) for row in first_rows)
    # Coordinates that do not identify the places move in time, so they are fields.
    fields = columns.having("field") + [index for index in coordinates if index not in chosen]
    variables = {}
    for index in fields + columns.having("quality"):
        values = np.full((len(times), len(first_rows)), np.nan)
        values[time_of_row, place_of_row] = columns.values[index]
        variables[columns.titles[index]] = Variable(
            values,
            time_axis=0,
            clock=clock._replace(values=times),
            role="field" if index in fields else "quality",
            geometry=geometry,
            cell_names=() if geometry else cell_names,
        )
    notes = [*columns.parsing_notes, f"A long table of {len(first_rows)} places at each time."]
    if absent := pair_count - row_count:
        notes.append(f"{absent} rows are absent, and read as missing.")
    return Contents(variables, notes, on_points=True)


def with_unnamed_places(columns: Columns, clock: Clock) -> Columns:
    """`columns`, where a field that has the same values at every time labels the places instead."""
    counts = np.unique(clock.values, return_counts=True)[1]
    for index in columns.having("field") if not np.ptp(counts) else ():
        values = columns.values[index]
        by_time = values[np.lexsort([values, clock.values])].reshape(len(counts), -1)
        if np.all(by_time == by_time[0]) and np.ptp(by_time):
            columns = columns.with_role(index, "counter")
    return columns


def _distinct_rows(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of the columns `keys`, in order of first appearance.

    Returns the first row of each combination, and the number of each row's combination.
    """
    codes = np.stack([np.unique(key, return_inverse=True)[1] for key in keys], axis=1)
    _, first_rows, inverse = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    rank_by_appearance = np.argsort(np.argsort(first_rows))
    return np.sort(first_rows), rank_by_appearance[inverse.ravel()]
