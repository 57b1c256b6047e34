"""Which columns of an OpenFOAM sample hold which field, by a file name such as line_T_p_rgh.xy."""

import itertools
import re

# The titles of the columns before the fields, by their number.
_COORDINATES = {0: [], 1: ["distance"], 3: ["x", "y", "z"]}
_SCALAR = r"ph?_rgh|[pTk]|rho|nut|nuTilda|epsilon|omega|alphat?|U[xyz]|mag(Sqr)?\(.*\)"
_VECTOR = r"U|Urel|vorticity|wallShearStress"
_SUFFIXES = r"(Mean|_0|\.\w+)*"  # a mean, an old time, a phase
# The number of columns of OpenFOAM's usual fields, by a pattern for their names.
_WIDTHS = {
    rf"({_SCALAR}){_SUFFIXES}(Prime2Mean{_SUFFIXES})?": 1,
    rf"({_VECTOR}|grad\(({_SCALAR}){_SUFFIXES}\)){_SUFFIXES}": 3,
    rf"({_VECTOR}){_SUFFIXES}Prime2Mean{_SUFFIXES}": 6,
    rf"grad\(({_VECTOR}){_SUFFIXES}\){_SUFFIXES}": 9,
}


def words_in(name: str) -> list[str]:
    """`name` split at underscores, other than those of p_rgh, U_0 and grad(my_field)."""
    return re.split(r"_(?!rgh|\d|[^(]*\))", name)


def column_titles(stem: str, count: int, fixed: int | None) -> list[str] | None:
    """Titles for the `count` columns of the file named `stem`, or None if that does not show them.

    `stem` is the name of a set, and then those of its fields. The set's name is the shortest that
    accounts for all columns, where fields with unusual names are taken to be equally wide. The
    coordinates lie among the first `fixed` columns, which are the same at all times.
    """
    words = words_in(stem)
    # The set's name holds no usual field, but may take any of the words before the first.
    last = next((i for i in range(1, len(words)) if _usual_width(words[i])), len(words) - 1)
    readings = [words[start:] for start in range(1, last + 1)]
    readings += map(_unusual_joined, readings[:1])
    counts = [1, 3, 0] if fixed is None else [n for n in (3, 1) if n <= fixed] or [0, 3]
    for coordinates, fields, unusual in itertools.product(counts, readings, (1, 3, 6, 9)):
        widths = [_usual_width(field) or unusual for field in fields]
        if coordinates + sum(widths) == count:
            titles = [f"{x}:{i}" if n > 1 else x for x, n in zip(fields, widths) for i in range(n)]
            return _COORDINATES[coordinates] + titles
    return None


def _usual_width(field: str) -> int:
    """The number of columns of a usual `field`, and 0 for any other."""
    return next((width for names, width in _WIDTHS.items() if re.fullmatch(names, field)), 0)


def _unusual_joined(words: list[str]) -> list[str]:
    """`words` with each run of unusual ones as one name, such as my_tracer."""
    runs = itertools.groupby(words, lambda word: word if _usual_width(word) else None)
    return ["_".join(run) for _, run in runs]
