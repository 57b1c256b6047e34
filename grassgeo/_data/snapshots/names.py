"""What the name of a variable, a dimension or a column says about it.

A name is read as words: split at blanks, brackets, punctuation, digits and capitals, with any unit
set aside. So "Physical Time (s)", "physicalTime" and "physical_time_s" are one name. Names only
break ties; `time_axis` looks at the values too.
"""

import itertools
import re
from collections.abc import Container


def _words(text: str) -> set[str]:
    return set(text.split())


_UNIT = re.compile(
    r"\s*[(\[](?![xyz012][)\]]).*|/.*|[ _](?:[mckuµn]?[ms]|sec|min|h|px|pixels?|deg)$",
    re.IGNORECASE,
)
_TIME = _words("time times t tt tspan timestamp timestamps date dates datetime xtime")
# Beside a word for time, these leave it the time of the snapshots; "cpu" or "end" would not.
_TIME_QUALIFIERS = _words(
    "sim simulation solution physical valid ocean flow output current whole value values counter "
    "instant centered stamp coord coordinate"
)
_TIME_HINTS = re.compile(
    r".*time.*|ts|t(vec|eval|out|grid|list)|elapsed|lead|(second|minute|hour|day|year)s?"
)
_STEPS = _words("step steps timestep iter iteration frame cycle snapshot snapshots")
_RUNS = _words(
    "run case sim simulation sample member trial experiment job design ens ensemble realization "
    "realisation"
)
_NUMBERING = _words("id idx index no nr num number name label unnamed 0 n")
_ITEMS = _words("node cell point element nodeid cellid")
_DIRECTIONS = {
    **dict.fromkeys(_words("x lon longitude long xlong tlong space distance arc"), 0),
    **dict.fromkeys(_words("y lat latitude xlat tlat"), 1),
    "z": 2,
}
# Beside x, y or z, these leave it a coordinate; "velocity" would not.
_POSITION = _words(
    "coord coords coordinate coordinates pos position point points centroid center centre cell "
    "node grid location loc nav length"
)
_PLACES = re.compile(
    r"(n|num|r)?([xyz]|lon|lat|nodes?|cells?|points?|elem\w*|vertices|stations?|sensors?|p?lev|level"
    r"|depth|height)"
)
_STAGGERED_GRIDS = re.compile(r"(west_east|south_north|bottom_top)(_stag)?|(xi|eta)_\w+")
# Flags and measures of quality, as PIV software and observation files put beside their values.
_QUALITY = re.compile(
    r"flags?|masks?|chc|s2n|snr|sig2noise|corr|correlation|peak[ _]?ratio|is_?valid|valid|status"
    r"|quality|qc|\w+_(flags?|qc|quality)|vector[ _]type|typevector|vtk\w+"
)


def leaf(name: str) -> str:
    """The last part of a path such as `run/u`."""
    return name.rpartition("/")[2]


def unique(name: str, taken: Container[str]) -> str:
    """`name`, or if that is `taken` the first of name_2, name_3, ... that is not."""
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if each not in taken)


def without_unit(name: str) -> str:
    """`name` without its unit: "Flow Time" for "Flow Time [s]", "Flow Time/s" or "Flow Time_s"."""
    return _UNIT.sub("", name.strip(), count=1)


def unit_in(name: str) -> str | None:
    """The unit in `name`, such as "s" for "Time [s]"; None if it states none."""
    return name.strip()[len(without_unit(name)) :].strip(" _/()[]") or None


def words_in(name: str) -> list[str]:
    """The words of `name` without its unit, in lower case."""
    found = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+", without_unit(name))
    return [word.lower() for word in found]


def is_time(name: str) -> bool:
    """Whether `name` can only mean the time of the snapshots. T and Tt may be temperatures."""
    # A word may be run together with "time", as in "simtime". WRF's "xtime" is one word.
    parts = (re.split("(?<!^x)(time)$", word) for word in words_in(name))
    words = {part for each in parts for part in each if part}
    is_capital_t = set(words) & _TIME <= {"t", "tt"} and "T" in name
    return bool(words & _TIME) and words <= _TIME | _TIME_QUALIFIERS and not is_capital_t


def hints_at_time(name: str) -> bool:
    """Whether `name` has a word for time in it, as "t_eval", "T" and "cpu time" do."""
    return any(word in _TIME or _TIME_HINTS.fullmatch(word) for word in words_in(name))


def counts_steps(name: str) -> bool:
    """Whether whole numbers under this name count steps, as under "Time Step" or "frame_no"."""
    words = set(words_in(name))
    return bool(words & _STEPS) and words <= _STEPS | _NUMBERING | {"time"}


def is_run(name: str) -> bool:
    """Whether `name` stands for the runs of a study, as "member", "cases" or "Run no." do."""
    words = {word.removesuffix("s") if word != "ens" else word for word in words_in(name)}
    return bool(words & _RUNS) and words <= _RUNS | _NUMBERING


def counts_runs(title: str) -> bool:
    """Whether whole numbers under this `title`, in a table with a row for each run, number them."""
    return is_run(title) or set(words_in(title)) <= _NUMBERING - {"n"} | {"file", "row"}


def is_identity(name: str) -> bool:
    """Whether this names the number of a point or a row."""
    words = set(words_in(name))
    return bool(words - {"n", "0"}) and words <= _NUMBERING | _ITEMS


def direction_of(name: str) -> int | None:
    """0, 1 or 2 if `name` is a coordinate along x, y or z, as "Centroid[X] (m)" is; else None."""
    words = words_in(name)
    if len(words) == 1:  # run together, as in "coordx" or "xpos"
        words = [part for part in re.split("(coordinates?|coord|position|pos)", words[0]) if part]
    rest = [word for word in words if word not in _POSITION]
    if len(rest) == 2 and rest[0] in "xyz" and rest[1] in "cdlh":  # over a length, as in "x_c"
        rest = rest[:1]
    if len(rest) != 1:
        return None
    if rest[0] in ("0", "1", "2") and "points" in words:  # ParaView's "Points:0"
        return int(rest[0])
    return _DIRECTIONS.get(rest[0])


def is_space(dim: str) -> bool:
    """Whether a dimension of this name runs over positions in space."""
    is_place = _PLACES.fullmatch("".join(words_in(dim))) or _STAGGERED_GRIDS.fullmatch(dim.lower())
    return direction_of(dim) is not None or bool(is_place)


def is_quality(name: str) -> bool:
    """Whether this names a flag or a measure of quality beside measured values."""
    return bool(_QUALITY.fullmatch(re.split(r"\s*[\[(]", name.strip().lower())[0]))
