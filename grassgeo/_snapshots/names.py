"""What the name of a variable, a dimension or a column says about it."""

import re

_TIMES = "time", "times", "t", "tt", "tspan", "timestamp", "timestamps"
# What simulation codes call their times, such as "solution_time" or "time_whole".
_SOLVERS_TIMES = re.compile(
    r"(sim|simulation|solution|physical|valid|ocean|flow|output|current)[-_ ]?times?"
    r"|time_?(whole|value|values|counter|instant|centered)|xtime|date_?time|dates?"
)
# Counters of time steps, which serve as times where there are no others.
STEPS = "step", "steps", "timestep", "time step", "time_step", "iter", "iteration", "frame", "cycle"
# An optional unit after a coordinate's name: " [m]", "_mm", or a reference length as in "x/c".
_UNIT = r"(?:\s*[\[(].*|[ _/](?:[mckuµ]?m|px|pixels?|deg|[cdlh]))?"
# Coordinates in space. The group that matches gives the direction.
_SPACE = re.compile(
    r"(?:(?:coord(?:inates?)?|pos(?:ition)?)[-_ ]?(?P<suffix>[xyz])"
    r"|(?P<prefix>[xyz])(?:[-_ ]?coord(?:inate)?)?"
    r"|points[:_](?P<digit>[012])"
    r"|(?P<x>lon|longitude|xlong|nav_lon|space|distance|arc_length)"
    rf"|(?P<y>lat|latitude|xlat|nav_lat)){_UNIT}",
    re.IGNORECASE,
)
# Other dimensions that run over space, such as "num_nodes", "depth" or "west_east".
_SPACE_DIMS = re.compile(
    r"(num?_?|n)?([xyz]|nodes?|cells?|points?|elem\w*|vertices|stations?|sensors?|lev|level|depth"
    r"|height)|r(lon|lat)|(west_east|south_north|bottom_top)(_stag)?|(xi|eta)_\w+"
)
# Flags and measures of quality, as PIV software and observation files put beside their values.
_QUALITY = re.compile(
    r"flags?|masks?|chc|s2n|snr|sig2noise|corr|correlation|peak[ _]?ratio|is_?valid|valid|status"
    r"|quality|qc|\w+_(flags?|qc|quality)|vector[ _]type|typevector|vtk\w+"
)
_RUN_WORDS = (
    *(
        "run",
        "case",
        "sim",
        "simulation",
        "sample",
        "member",
        "trial",
        "experiment",
        "job",
        "design",
    ),
    *("ens", "ensemble", "realization", "realisation", "file", "row", "unnamed"),
)
_NUMBER_WORDS = "id", "idx", "index", "no", "nr", "num", "number", "name", "label"
_IDENTITY = re.compile(r"id|index|unnamed: 0|(node|cell|point|element)[ _]?(id|number|index)?")


def leaf(name: str) -> str:
    """The last part of a path such as `run/u`."""
    return name.rpartition("/")[2]


def without_unit(name: str) -> str:
    """`name` without its unit: "Time" for "Time [s]", "Time/s" or "Time_s"."""
    return re.split(r"[\s(\[/]|_(?:s|ms|sec|min|h)$", name.strip())[0]


def unit_in(name: str) -> str | None:
    """The unit in `name`, such as "s" for "Time [s]"; None if it states none."""
    return name.strip()[len(without_unit(name)) :].strip(" _/()[]") or None


def is_time(name: str) -> bool:
    """Whether `name` stands for time. True also for "T", which may be a temperature instead."""
    return name.lower() in _TIMES or bool(_SOLVERS_TIMES.fullmatch(name.lower()))


def is_date(name: str) -> bool:
    """Whether numbers under this name may spell dates, as 20010131 does."""
    return name.lower().startswith("date")


def direction_of(name: str) -> int | None:
    """0, 1 or 2 if `name` is a coordinate along x, y or z; otherwise None."""
    match = _SPACE.fullmatch(name.strip())
    if match is None:
        return None
    if match["x"] or match["y"]:
        return 0 if match["x"] else 1
    if match["digit"]:
        return int(match["digit"])
    return "xyz".index((match["suffix"] or match["prefix"]).lower())


def is_space(dim: str) -> bool:
    """Whether a dimension of this name runs over positions in space."""
    return direction_of(dim) is not None or bool(_SPACE_DIMS.fullmatch(dim.lower()))


def is_run(dim: str) -> bool:
    """Whether a dimension of this name runs over the members of an ensemble."""
    return bool(re.fullmatch(r"(member|run|ens|ensemble|reali[sz]ation)s?(_\w+)?", dim.lower()))


def words_in(name: str) -> list[str]:
    """The words of `name` in lower case, split at blanks, punctuation, digits and capitals."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+", name)]


def counts_runs(title: str) -> bool:
    """Whether whole numbers under this `title` number runs, as under "Case no." or under none."""
    return all(word in _RUN_WORDS + _NUMBER_WORDS or word == "0" for word in words_in(title))


def is_quality(name: str) -> bool:
    """Whether this names a flag or a measure of quality beside measured values."""
    return bool(_QUALITY.fullmatch(re.split(r"\s*[\[(]", name.strip().lower())[0]))


def is_identity(name: str) -> bool:
    """Whether this names the number of a point or a row."""
    return bool(_IDENTITY.fullmatch(name.strip().lower()))
