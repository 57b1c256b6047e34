"""What the name of a variable, a dimension or a column says about it."""

import re

_TIMES = "time", "times", "t", "tt", "tspan", "timestamp", "timestamps"
_SOLVERS_TIMES = re.compile(
    r"(sim|simulation|solution|physical|valid|ocean|flow|output|current)[-_ ]?times?"
    r"|time_?(whole|value|values|counter|instant|centered)|xtime|date_?time|dates?"
)
STEPS = "step", "steps", "timestep", "time step", "time_step", "iter", "iteration", "frame", "cycle"
_UNIT = r"(?:\s*[\[(].*|[ _/](?:[mckuµ]?m|px|pixels?|deg|[cdlh]))?"
_SPACE = re.compile(
    r"(?:(?:coord(?:inates?)?|pos(?:ition)?)[-_ ]?(?P<a>[xyz])"
    r"|(?P<b>[xyz])(?:[-_ ]?coord(?:inate)?)?"
    r"|points[:_](?P<c>[012])|(?P<x>lon|longitude|xlong|nav_lon|space|distance|arc_length)"
    rf"|(?P<y>lat|latitude|xlat|nav_lat)){_UNIT}",
    re.IGNORECASE,
)
_SPACE_DIMS = re.compile(
    r"(num?_?|n)?([xyz]|nodes?|cells?|points?|elem\w*|vertices|stations?|sensors?|lev|level|depth"
    r"|height)|r(lon|lat)|(west_east|south_north|bottom_top)(_stag)?|(xi|eta)_\w+"
)
_QUALITY = re.compile(
    r"flags?|masks?|chc|s2n|snr|sig2noise|corr|correlation|peak[ _]?ratio|is_?valid|valid|status"
    r"|quality|qc|\w+_(flags?|qc|quality)|vector[ _]type|typevector|vtk\w+"
)
_IDENTITY = re.compile(r"id|index|unnamed: 0|(node|cell|point|element)[ _]?(id|number|index)?")


def leaf(name: str) -> str:
    """The last part of a path such as `run/u`."""
    return name.rpartition("/")[2]


def without_unit(name: str) -> str:
    """ "Time" for "Time [s]", "Time/s" or "Time_s"."""
    return re.split(r"[\s(\[/]|_(?:s|ms|sec|min|h)$", name.strip())[0]


def unit_in(name: str) -> str | None:
    """What `without_unit` leaves out."""
    return name.strip()[len(without_unit(name)) :].strip(" _/()[]") or None


def is_time(name: str) -> bool:
    """Whether this names times. So does "T", which callers must tell from a temperature."""
    return name.lower() in _TIMES or bool(_SOLVERS_TIMES.fullmatch(name.lower()))


def is_date(name: str) -> bool:
    """Whether numbers under this name may spell dates, as 20010131 does."""
    return name.lower().startswith("date")


def direction_of(name: str) -> int | None:
    """0, 1 or 2 for the name of a coordinate along x, y or z."""
    match = _SPACE.fullmatch(name.strip())
    if match is None:
        return None
    if match["x"] or match["y"]:
        return 0 if match["x"] else 1
    return "xyz012".index((match["a"] or match["b"] or match["c"]).lower()) % 3


def is_space(dim: str) -> bool:
    """Whether a dimension of this name runs over places."""
    return direction_of(dim) is not None or bool(_SPACE_DIMS.fullmatch(dim.lower()))


def is_run(dim: str) -> bool:
    """Whether a dimension of this name runs over the members of an ensemble."""
    return bool(re.fullmatch(r"(member|run|ens|ensemble|reali[sz]ation)s?(_\w+)?", dim.lower()))


def is_quality(name: str) -> bool:
    """Whether this names a flag or a measure of quality beside measured values."""
    return bool(_QUALITY.fullmatch(re.split(r"\s*[\[(]", name.strip().lower())[0]))


def is_identity(name: str) -> bool:
    """Whether this names the number of a point or a row."""
    return bool(_IDENTITY.fullmatch(name.strip().lower()))
