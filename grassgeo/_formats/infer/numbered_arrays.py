"""Arrays whose paths differ in a number: the steps of one run, or several runs.

Steps such as u/0, u/1 or step_0/u, step_1/u are joined along time. Runs such as case_0/u, case_1/u
are split apart if runs are asked for.
"""

from collections.abc import Sequence

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.infer.bare_arrays import clocks_in, lengths_of_times, times_by_row
from grassgeo._formats.numbering import as_times, has_number, word_and_number
from grassgeo._snapshots import names
from grassgeo._snapshots.lazy import picked, stacked
from grassgeo._snapshots.time_axis import Clock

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


def runs_within(contents: Contents, *, is_only_file: bool) -> Sequence[Contents]:
    """The contents of each run in a file that holds several; else nothing.

    They are a table's runs, the rows of a matrix of times, or groups and cells that are numbered.
    """
    if contents.runs or contents.on_points:
        return contents.runs
    return _runs_by_row_of_times(contents) or _numbered_runs(contents, is_only_file)


def _runs_by_row_of_times(contents: Contents) -> list[Contents]:
    """A run for each row of a matrix of times, if a field has an axis for those rows."""
    variables = contents.variables
    for name, item in variables.items():
        rows = times_by_row(item) if names.is_time(names.leaf(name)) else None
        if rows is None:
            continue
        stacks = {
            key: x for key, x in variables.items() if x.long_axes > 2 and len(rows) in x.shape
        }
        runs = []
        for index, times in enumerate(rows if stacks else ()):
            own = {name: Variable(times, attrs=item.attrs)}
            for key, stack in stacks.items():
                array = picked(stack.array, stack.shape.index(len(rows)), index)
                own[key] = Variable(array, attrs=stack.attrs)
            runs.append(contents.replace(variables=variables | own))
        if runs:
            return runs
    return []


def _numbered_runs(contents: Contents, is_only_file: bool) -> list[Contents]:
    """A run for each number in paths such as case_0/u, case_1/u. What has no number is shared.

    Among several files, each of which might be one run, the numbers must be named like runs or
    each have times.
    """
    shared = {}
    by_number: dict[float, dict[str, Variable]] = {}
    words = set()  # that stand before the numbers
    for path, item in contents.variables.items():
        parts = path.split("/")
        numbered = _numbered_parts(parts)
        if not numbered:
            shared[path] = item
            continue
        index, word, number = numbered[0]
        words.add(word)
        parts[index] = "" if names.is_run(word) else word
        name = "/".join(filter(None, parts)) or "run"
        by_number.setdefault(number, {})[name] = item
    members = [by_number[number] for number in sorted(by_number)]
    runs = [Contents(shared | own, contents.notes) for own in members]

    def is_a_series(own: dict[str, Variable]) -> bool:
        return any(item.long_axes > 1 or has_number(key) for key, item in own.items())

    def has_times(own: dict[str, Variable], run: Contents) -> bool:
        lengths = lengths_of_times(run)
        timed = [x for x in own.values() if x.time_axis is not None or lengths & set(x.shape)]
        return len(own) > 1 and any(item.long_axes > 1 for item in timed)

    # t_0 and t_1 may be the times of two runs.
    are_steps = any(map(_marks_a_step, words - {"", "t", "time"}))
    if len(runs) < 2 or are_steps or not all(map(is_a_series, members)):
        return []
    is_meant = is_only_file or any(map(names.is_run, words)) or all(map(has_times, members, runs))
    return runs if is_meant else []


def _numbered_parts(parts: list[str]) -> list[tuple[int, str, float]]:
    """(index, word, number) for each of the `parts` of a path that is like step_12."""
    return [(index, *found) for index, found in enumerate(map(word_and_number, parts)) if found]


def _marks_a_step(word: str) -> bool:
    """Whether this `word` before a number, or none, makes it that of a step, as in snapshot_12."""
    return (
        word.lower() in ("", "snap", "it", "ts", "t")
        or names.is_time(word)
        or names.counts_steps(word)
    )


def _numbered_groups(contents: Contents) -> dict[tuple[str, str], list[tuple[float, str]]]:
    """Group the fields whose paths differ in a number.

    Returns {(joined name, word before the number): sorted [(number, path), ...]}. For instance,
    step_0/u and step_1/u fall under ("u", "step"), and p0 and p1 under ("p", "p").
    """
    groups: dict[tuple[str, str], list[tuple[float, str]]] = {}
    for path, item in contents.variables.items():
        parts = path.split("/")
        if item.is_numeric and item.time_axis is None and item.role == "field":
            for index, word, number in _numbered_parts(parts):
                stem = "" if _marks_a_step(word) else word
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
    return _marks_a_step(word) or len(items) >= _MIN_STEPS_UNDER_ANY_NAME


def _stated_times(items: list[Variable]) -> Clock | None:
    """The times that `items` state for themselves, or None unless each has a different one."""
    clocks = [item.clock for item in items if item.clock]
    if len(clocks) < len(items):
        return None
    values = np.concatenate([clock.values for clock in clocks])
    return clocks[0]._replace(values=values) if len(np.unique(values)) == len(items) else None
