"""Find the runs in a file that holds several, and describe each as a file of its own.

They are a table's runs, the rows of a matrix of times, sibling groups of the same layout such as
slow/u and fast/u, or arrays whose names hold a number, such as run0_u and run1_u. A run is known by
the whole text that tells it from the others, so no two can be taken for one.
"""

import collections
import re
from collections.abc import Sequence

from grassgeo._data.snapshots import names
from grassgeo._data.snapshots.lazy import picked
from grassgeo._io.contents import Contents, Variable
from grassgeo._io.infer.bare_arrays import lengths_of_times, times_by_row
from grassgeo._io.infer.numbered_arrays import marks_a_step
from grassgeo._io.numbering import has_number, in_natural_order, word_and_number

# For each run's label: the path in the file of each of its arrays, by its name within the run.
Members = dict[str, dict[str, str]]

# The word before a label, a label such as 3, 0.5, 1_10 or 2b, and the rest of a name.
_LABELLED = re.compile(
    r"(\D*?)((?:(?<![A-Za-z])-)?\d+(?:[._-]\d+|[eE][-+]?\d+)*[A-Za-z]?\b|\d+)(.*)"
)


def runs_within(contents: Contents, *, is_only_file: bool) -> Sequence[Contents]:
    """The contents of each run in a file that holds several; else nothing.

    Among several files, each of which might be one run, those within a file must be named like runs
    or each have times.
    """
    if contents.runs or contents.on_points:
        return contents.runs
    if runs := _runs_by_row_of_times(contents):
        return runs
    labellings = [_by_group(contents.variables), _by_number(contents.variables)]
    # In u/1, u/2, t/1, t/2 the groups are variables, and the numbers are the runs.
    inner = [name.partition("/")[0] for own in labellings[0].values() for name in own]
    if all(name.isdigit() or names.is_run(re.sub(r"\d", "", name)) for name in inner) and (
        not any(name.count("/") for own in labellings[0].values() for name in own)
    ):
        labellings.reverse()
    for members in labellings:
        runs = _split(contents, members)
        is_named = any(names.is_run(_word_of(label)) for label in members)
        has_own_times = all(map(_has_times, runs, members.values()))
        if _are_series(contents, members) and (is_only_file or is_named or has_own_times):
            return [x for run in runs for x in runs_within(run, is_only_file=False) or [run]]
    return []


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


def _by_group(variables: dict[str, Variable]) -> Members:
    """The groups nearest to the root that have a series of the same name in common."""
    for depth in range(max((path.count("/") for path in variables), default=0)):
        groups: Members = {}
        holders = collections.defaultdict(set)  # of each series, by its name without numbers
        for path, item in variables.items():
            parts = path.split("/")
            if len(parts) > depth + 1:
                group = "/".join(parts[: depth + 1])
                name = "/".join(parts[:depth] + parts[depth + 1 :])
                groups.setdefault(group, {})[name] = path
                if _is_series(name, item):
                    holders[re.sub(r"\d+", "", name)].add(group)
        if len(alike := max(holders.values(), key=len, default=set())) > 1:
            return {group: groups[group] for group in in_natural_order(alike)}
    return {}


def _by_number(variables: dict[str, Variable]) -> Members:
    """The arrays by the first number in their paths: run0_u is u of run0, and u0 is u of 0."""
    members: Members = {}
    for path in variables:
        parts = path.split("/")
        for index, part in enumerate(parts):
            if match := _LABELLED.fullmatch(re.sub(r"_(?=[A-Za-z])", " ", part)):
                *before, word = match[1].strip(" _-=#:.").split(" ")
                is_run = names.is_run(word) or (marks_a_step(word) and word not in ("t", "time"))
                rest = *before, "" if is_run else word, *match[3].strip("_-.").split(" ")
                parts[index] = "_".join(filter(None, rest))
                own = members.setdefault(f"{word if is_run else ''} {match[2]}", {})
                own[names.unique("/".join(filter(None, parts)) or "run", own)] = path
                break
    return {label: members[label] for label in in_natural_order(members)}


def _split(contents: Contents, members: Members) -> list[Contents]:
    """The contents of each of the `members`. The arrays that belong to none are shared."""
    taken = {path for own in members.values() for path in own.values()}
    shared = {path: item for path, item in contents.variables.items() if path not in taken}
    beside = [path for path, item in shared.items() if "/" in path or item.long_axes > 1]
    notes = [
        *contents.notes,
        *[f"In no run of its own: {contents.listing(beside)}."] * bool(beside),
    ]
    return [
        contents.replace(
            variables=shared | {x: contents.variables[path] for x, path in own.items()}, notes=notes
        )
        for own in members.values()
    ]


def _are_series(contents: Contents, members: Members) -> bool:
    """Whether there are several `members`, and each is a series and not one step of a series."""
    words = {_word_of(label) for label in members} - {"", "t", "time"}  # t_0 may be a run's times
    each_holds_one = all(
        any(_is_series(name, contents.variables[path]) for name, path in own.items())
        for own in members.values()
    )
    return len(members) > 1 and each_holds_one and not any(map(marks_a_step, words))


def _is_series(name: str, item: Variable) -> bool:
    """Whether an array may hold several snapshots, or be one of several numbered ones."""
    return item.long_axes > 1 or has_number(name)


def _has_times(run: Contents, own: dict[str, str]) -> bool:
    """Whether the `run` has several arrays of its `own`, among them a field with times."""
    lengths = lengths_of_times(run)
    fields = [run.variables[name] for name in own if run.variables[name].long_axes > 1]
    return len(own) > 1 and any(x.time_axis is not None or lengths & set(x.shape) for x in fields)


def _word_of(label: str) -> str:
    """The word before the number in a label; "" without one."""
    found = word_and_number(re.sub(r"(?<=\d)\D.*", "", names.leaf(label)))
    return found[0] if found else ""
