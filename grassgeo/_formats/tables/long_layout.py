"""Tables with a row for each time and place."""

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.tables.columns import Columns
from grassgeo._snapshots.time_axis import Clock

_LEAST_FILLED = 0.1  # below this share of all times and places, the places move


def pivot_long_table(columns: Columns, clock: Clock) -> Contents:
    """Each field as (times, places), with the places as they first appear and NaN for gaps."""
    times, when = np.unique(clock.values, return_inverse=True)
    keys = columns.keys(clock)
    labels = [index for index in keys if columns.roles[index] != "coordinate"]
    places = [index for index in keys if index not in labels]
    # The fewest columns that tell the rows of each time apart: a label may be a mere remark.
    for chosen in filter(None, (places, labels, keys)):
        first_rows, where = _distinct([columns.values[index] for index in chosen])
        unique = len(np.unique(when * len(first_rows) + where)) == len(when)
        if unique and len(when) >= _LEAST_FILLED * len(times) * len(first_rows):
            break
    else:
        titles = ", ".join(columns.titles[index] for index in keys)
        cause = "change from one time to the next" if unique else "repeat within one time"
        raise ValueError(
            f"It is a long table, but its places ({titles}) {cause}. Give each place one row at "
            "each time, or a column named id."
        )

    geometry = columns.geometry() if set(places) <= set(chosen) else None
    if geometry is not None:
        geometry = geometry.replace(coordinates=tuple(x[first_rows] for x in geometry.coordinates))
    cell_names = tuple(" ".join(str(columns.values[i][row]) for i in chosen) for row in first_rows)
    kept = columns.having("field") + [index for index in places if index not in chosen]
    variables = {}
    for index in kept + columns.having("quality"):
        values = np.full((len(times), len(first_rows)), np.nan)
        values[when, where] = columns.values[index]
        variables[columns.titles[index]] = Variable(
            values,
            0,
            clock._replace(values=times),
            role="field" if index in kept else "quality",
            geometry=geometry,
            cell_names=() if geometry else cell_names,
        )
    notes = [*columns.earlier_notes, f"A long table of {len(first_rows)} places at each time."]
    if absent := len(times) * len(first_rows) - len(when):
        notes.append(f"{absent} rows are absent, and read as missing.")
    return Contents(variables, notes, on_points=True)


def _distinct(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each combination of `keys`, and the number of each row's combination."""
    codes = np.stack([np.unique(key, return_inverse=True)[1] for key in keys], axis=1)
    _, first_rows, where = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return np.sort(first_rows), np.argsort(np.argsort(first_rows))[where.ravel()]
