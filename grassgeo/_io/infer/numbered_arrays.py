"""Join arrays whose paths differ in a number, as u/0, u/1 or step_0/u, step_1/u do, in time."""

import numpy as np

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.lazy import stacked
from grassgeo._data.snapshots.time_axis import Clock
from grassgeo._io.contents import Contents, Variable
from grassgeo._io.infer.bare_arrays import clocks_in, lengths_of_times
from grassgeo._io.numbering import as_times, word_and_number

# The fewest numbered arrays that count as steps, and the fewest if only their numbers suggest it.
# The components u1, u2, u3 are no steps.
_MIN_STEPS = 3
_MIN_STEPS_UNDER_ANY_NAME = 10


def with_steps_joined(contents: Contents) -> Contents:
    """`contents` with a new variable, time first, for each group of arrays that are its steps.

    The single steps remain as aliases. The times are those that the steps state, or else those of
    a vector of the right length, or else the numbers in the names.
    """
    groups = _numbered_groups(contents)
    if contents.on_points or not groups:
        return contents

    variables = dict(contents.variables)
    step_numbers = {}
    time_lengths = lengths_of_times(contents)
    # A path with two numbers is in two groups, of which the longer is tried first.
    for (name, word), group in sorted(groups.items(), key=lambda entry: -len(entry[1])):
        numbers, paths = zip(*group)
        items = [variables[path] for path in paths]
        if _are_steps(name, word, numbers, items, time_lengths) and name not in variables:
            variables |= {path: item.replace(role="alias") for path, item in zip(paths, items)}
            array = stacked([item.array for item in items])
            variables[name] = Variable(array, time_axis=0, clock=_stated_times(items))
            step_numbers[name] = np.array(numbers)

    # Scalars such as step_0/t, step_1/t have now become a vector of times as well.
    clocks = clocks_in(contents.replace(variables=variables))
    for name in step_numbers:
        clock = variables[name].clock or _clock_for(name, step_numbers[name], clocks)
        variables[name] = variables[name].replace(clock=clock)
    return contents.replace(variables=variables)


def marks_a_step(word: str) -> bool:
    """Whether this `word` before a number, or none, makes it that of a step, as in snapshot_12."""
    return (
        word.lower() in ("", "snap", "it", "ts", "t")
        or names.is_time(word)
        or names.counts_steps(word)
    )


def _numbered_groups(contents: Contents) -> dict[tuple[str, str], list[tuple[float, str]]]:
    """Group the fields whose paths differ in a number.

    Returns {(joined name, word before the number): sorted [(number, path), ...]}. For instance,
    step_0/u and step1_u fall under ("u", "step"), and p0 and p1 under ("p", "p").
    """
    groups: dict[tuple[str, str], list[tuple[float, str]]] = {}
    for path, item in contents.variables.items():
        parts = path.split("/")
        if item.is_numeric and item.time_axis is None and item.role == "field":
            for index, found in enumerate(map(word_and_number, parts)):
                if found is None:
                    continue
                word, number, rest = found
                stem = "_".join(filter(None, ["" if marks_a_step(word) else word, rest]))
                name = "/".join(filter(None, [*parts[:index], stem, *parts[index + 1 :]]))
                groups.setdefault((name or "steps", word.lower()), []).append((number, path))
    return {key: sorted(group) for key, group in groups.items() if len(group) >= _MIN_STEPS}


def _clock_for(name: str, numbers: np.ndarray, clocks: dict[str, Clock]) -> Clock:
    """The times of the joined variable `name`, whose steps have these `numbers` in their names.

    One of `clocks` is taken if it has a distinct time for each step, preferably from a group that
    holds the variable. Otherwise the numbers are the times, read as dates if they spell dates.
    """
    fitting = [
        key
        for key, clock in clocks.items()
        if clock.distinct_count == len(clock.values) == len(numbers)
    ]
    if fitting:
        return clocks[min(fitting, key=lambda key: not name.startswith(key.rpartition("/")[0]))]
    return Clock(as_times(numbers), None, "the numbers of the steps")


def _are_steps(
    name: str, word: str, numbers: tuple[float, ...], items: list[Variable], time_lengths: set[int]
) -> bool:
    """Whether numbered arrays are the steps of one variable, and not components, probes or runs.

    Args:
        name: the name that the joined variable would have.
        word: the text before the number in each array's name.
        numbers: the number in each array's name.
        items: the arrays.
        time_lengths: the lengths of the file's vectors of times.
    """
    if (
        len({x.shape for x in items}) > 1
        or len(set(numbers)) < len(items)
        or any(x.role != "field" for x in items)
    ):
        return False
    if len(items) in time_lengths or _stated_times(items):
        return True
    if (
        time_lengths & set(items[0].shape)
        or (word and names.is_run(word))
        or names.leaf(name) == "runs"
    ):
        return False  # each has all times: they are probes, or runs
    return marks_a_step(word) or len(items) >= _MIN_STEPS_UNDER_ANY_NAME


def _stated_times(items: list[Variable]) -> Clock | None:
    """The times that `items` state for themselves, or None unless each has a different one."""
    clocks = [item.clock for item in items if item.clock]
    if len(clocks) < len(items):
        return None
    values = np.concatenate([clock.values for clock in clocks])
    return clocks[0]._replace(values=values) if len(np.unique(values)) == len(items) else None
