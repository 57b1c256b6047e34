"""Arrays with one step each, such as u/0, u/1 or step_0/u, step_1/u, as one variable u."""

import re

import numpy as np

from grassgeo._formats.contents import Contents, Variable
from grassgeo._formats.infer.bare_arrays import clocks_in
from grassgeo._snapshots import names
from grassgeo._snapshots.lazy import stacked
from grassgeo._snapshots.time_axis import Clock
from grassgeo._snapshots.units import dates_in_digits

_STEP = re.compile(r"(\D*?)((?:(?<![A-Za-z])-)?\d+(?:[._]\d+)?(?:[eE][-+]?\d+)?)(\D*)")
_WORDS = "", "t", "time", "snapshot", "snap", "it", "ts", *names.STEPS
_FEWEST = 3
_FEWEST_UNDER_ANY_NAME = 10  # u1, u2 and u3 are a vector


def with_steps_joined(contents: Contents) -> Contents:
    """The steps can still be named one by one."""
    groups: dict[tuple[str, str], list[tuple[float, str]]] = {}
    for path, item in contents.variables.items():
        parts = path.split("/")
        for index, match in enumerate(map(_STEP.fullmatch, parts)):
            if match and item.is_numeric and item.time_axis is None and item.role == "field":
                word = match[1].strip(" _-=#:.")
                rest = [*parts[:index], "" if word.lower() in _WORDS else word, *parts[index + 1 :]]
                key = "/".join(filter(None, rest)) or "steps", word.lower()
                groups.setdefault(key, []).append((float(match[2].replace("_", ".")), path))
    groups = {key: sorted(group) for key, group in groups.items() if len(group) >= _FEWEST}
    if contents.on_points or not groups:
        return contents

    variables, joined = dict(contents.variables), {}
    lengths = {len(clock.values) for clock in clocks_in(contents).values()} - {1}
    for (name, word), group in sorted(groups.items(), key=lambda entry: -len(entry[1])):
        numbers, paths = zip(*group)
        items = [variables[path] for path in paths]
        if _are_steps(name, word, numbers, items, lengths) and name not in variables:
            variables |= {path: item.replace(role="alias") for path, item in zip(paths, items)}
            variables[name] = Variable(stacked([item.array for item in items]), 0, _stated(items))
            joined[name] = np.array(numbers)

    clocks = clocks_in(contents.replace(variables=variables))
    for name, numbers_in_names in joined.items():
        fitting = [
            key
            for key, x in clocks.items()
            if len(np.unique(x.values)) == len(x.values) == len(numbers_in_names)
        ]
        fitting.sort(key=lambda key: not name.startswith(key.rpartition("/")[0]))
        dates = dates_in_digits(numbers_in_names)
        counted = Clock(
            numbers_in_names if dates is None else dates, None, "the numbers of the steps"
        )
        clock = variables[name].clock or (clocks[fitting[0]] if fitting else counted)
        variables[name] = variables[name].replace(clock=clock)
    return contents.replace(variables=variables)


def _are_steps(
    name: str, word: str, numbers: tuple[float, ...], items: list[Variable], lengths: set[int]
) -> bool:
    """`lengths` are those of the file's vectors of times."""
    if (
        len({x.shape for x in items}) > 1
        or len(set(numbers)) < len(items)
        or any(x.role != "field" for x in items)
    ):
        return False
    if len(items) in lengths or _stated(items):
        return True
    if lengths & set(items[0].shape) or (word and names.is_run(word)) or names.leaf(name) == "runs":
        return False  # each has all times: they are probes, or runs
    return word in _WORDS or len(items) >= _FEWEST_UNDER_ANY_NAME


def _stated(items: list[Variable]) -> Clock | None:
    clocks = [item.clock for item in items if item.clock]
    if len(clocks) < len(items):
        return None
    values = np.concatenate([clock.values for clock in clocks])
    return clocks[0]._replace(values=values) if len(np.unique(values)) == len(items) else None
