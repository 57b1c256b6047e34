"""The options of each command, as frozen dataclasses.

Each field is one argument or option on the command line. Its annotation holds the text that
`--help` prints, which is also the field's documentation. Values that can take several forms, such
as a number, a name or a file, stay text here, and `grassgeo._cli.arguments` parses them.
"""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from grassgeo._search.defaults import FIT_DEFAULTS


@dataclass(frozen=True)
class Source:
    """Which snapshots a command reads, and how: the part of its options that concerns reading.

    Attributes:
        files: files, folders or glob patterns.
        variables: the names of the arrays to read and stack. None lets the reader choose.
        times: the name of a variable, a FILE[:NAME], or the number of a table's column.
        time_axis: the number or the name of the time axis in the file.
        coordinates: a FILE[:NAME] with the points or the mesh, for data that has none.
        shape: a new shape for the field, as integers with commas.
        runs: whether each entry or match of `files` is a run. If not, they are joined along time.
    """

    files: list[str]
    variables: list[str] | None = None
    times: str | None = None
    time_axis: str | None = None
    coordinates: str | None = None
    shape: str | None = None
    runs: bool = False


class _ReadsSnapshots:
    """A base for the options of a command that reads snapshots."""

    @property
    def source(self) -> Source:
        """Those of the options that `Source` has too."""
        names = {field.name for field in fields(Source)}
        return Source(**{name: value for name, value in vars(self).items() if name in names})


# Arguments and options that several commands take.
Files = Annotated[
    list[str], Argument(metavar="FILE...", help="A file, or a series: files, a glob or a folder.")
]
ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A saved model.")]
Variables = Annotated[
    list[str] | None,
    Option("--variable", metavar="NAME", help="What to read. Repeat it to stack several."),
]
Times = Annotated[
    str | None, Option(help="The times: a variable, a FILE[:NAME], or a table's column from 1.")
]
TimeAxis = Annotated[str | None, Option(help="The file's time axis, by number or name.")]
Gaps = Annotated[str, Option(help="error, or fill to take NaN as values that are missing.")]
_FIELDS_FILE = Option("--output", "-o", help="A .npy, .h5, .nc, .xdmf or .pvd file.")
FieldsFile = Annotated[Path, _FIELDS_FILE]
Points = Annotated[str | None, Option(help="Only these flat cell indices, with commas.")]
Plot = Annotated[Path | None, Option(help="Write a one-page summary: .png, .pdf or .svg.")]
Part = Annotated[
    str | None,
    Option(help="What to draw: a component's name or number, a vector's name, or magnitude."),
]
Force = Annotated[bool, Option("--force", help="Replace files that exist.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

# Options of the search, for `fit` and `sweep`.
Init = Annotated[str, Option(help="auto, random, or for fit a saved model to go on from.")]
Restarts = Annotated[int, Option(help="How many searches run in parallel.")]
MaxSteps = Annotated[int, Option(help="The most steps for each restart.")]
GradTol = Annotated[float, Option(help="Stop at this norm of the gradient.")]
StallTol = Annotated[float, Option(help="Stop when ten steps gain less than this share.")]
Race = Annotated[bool, Option("--race", help="Faster: finish only the leading restart.")]
Effort = Annotated[float, Option(help="How long to search on for a better minimum; 0 for not.")]


@dataclass(frozen=True, kw_only=True)
class DemoCommand:
    """The options of `grassgeo demo`."""

    rank: Annotated[int, Option(help="The number of coordinates for the paper's pulse.")] = 20
    plot: Plot = None
    force: Force = False
    as_json: Json = False


@dataclass(frozen=True, kw_only=True)
class InfoCommand(_ReadsSnapshots):
    """The options of `grassgeo info`."""

    files: Files
    variables: Variables = None
    times: Times = None
    time_axis: TimeAxis = None
    as_json: Json = False


@dataclass(frozen=True, kw_only=True)
class TrainingCommand(_ReadsSnapshots):
    """The options that `grassgeo fit` and `grassgeo sweep` share."""

    # Reading
    files: Files
    variables: Variables = None
    times: Times = None
    time_axis: TimeAxis = None
    shape: Annotated[str | None, Option(help="Reshape a flat field, such as 9,535.")] = None
    coordinates: Annotated[
        str | None, Option(metavar="FILE", help="The points or the mesh, if the data has none.")
    ] = None
    runs: Annotated[
        bool, Option("--runs", help="Each FILE, folder or match is a run of its own.")
    ] = False
    run_axis: Annotated[
        str | None, Option(help="The field axis that lists runs, by number or name.")
    ] = None

    # The model and its norm
    segments: Annotated[
        str | None,
        Option(help="How many geodesic segments (1), or auto. sweep takes several: 1,2,4."),
    ] = None
    breakpoints: Annotated[
        str | None, Option(help="The times between the segments, with commas.")
    ] = None
    align: Annotated[
        bool | None, Option(help="Give each run its own clock, for runs that differ in pace.")
    ] = None
    n_features: Annotated[int | None, Option(help="How many POD modes to search in.")] = None
    reference: Annotated[str, Option(help="mean, first, zero, or a FILE[:NAME].")] = "mean"
    weights: Annotated[str | None, Option(help="A FILE[:NAME] of cell sizes.")] = None
    scale_axis: Annotated[
        str | None, Option(help="The field axis that lists variables, to even them out.")
    ] = None

    # Validation, missing values and noise
    holdout: Annotated[
        bool, Option("--holdout", help="Fit every other snapshot, test on the rest.")
    ] = False
    holdout_share: Annotated[
        float | None, Option(help="Keep back this share, such as 0.2, in blocks of time.")
    ] = None
    holdout_mask: Annotated[
        str | None, Option(help="Keep back the snapshots that are true or 1 in this FILE[:NAME].")
    ] = None
    holdout_runs: Annotated[
        bool, Option("--holdout-runs", help="Keep back every fourth run, and test on those.")
    ] = False
    gaps: Gaps = "error"
    noise_guard: Annotated[bool, Option(help="Keep POD when turning only fits noise.")] = True

    # The search
    seed: Annotated[int, Option(help="For the starts.")] = 0
    solver: Annotated[str, Option(help="cg or adam.")] = FIT_DEFAULTS["solver"]
    init: Init = FIT_DEFAULTS["init"]
    restarts: Restarts = FIT_DEFAULTS["restarts"]
    max_steps: MaxSteps = FIT_DEFAULTS["max_steps"]
    grad_tol: GradTol = FIT_DEFAULTS["grad_tol"]
    stall_tol: StallTol = FIT_DEFAULTS["stall_tol"]
    race: Race = FIT_DEFAULTS["race"]
    effort: Effort = FIT_DEFAULTS["effort"]

    # Output
    plot: Plot = None
    force: Force = False
    as_json: Json = False


@dataclass(frozen=True, kw_only=True)
class FitCommand(TrainingCommand):
    """The options of `grassgeo fit`."""

    rank: Annotated[int | None, Option(help="The number of coordinates.")] = None
    target_error: Annotated[
        float | None,
        Option(help="Find the rank, or with --segments auto the segment count, to meet this."),
    ] = None
    output: Annotated[Path | None, Option("--output", "-o", help="Save the model here.")] = None
    dynamics: Annotated[
        bool,
        Option(
            "--dynamics", help="Learn to predict new runs too. Implies --segments auto and --align."
        ),
    ] = False
    parameters: Annotated[
        str | None,
        Option(help="For --dynamics: a FILE[:NAME] with a row for each run, or NAMEs in the data."),
    ] = None
    part: Part = None


@dataclass(frozen=True, kw_only=True)
class SweepCommand(TrainingCommand):
    """The options of `grassgeo sweep`."""

    ranks: Annotated[str, Option(help="Such as 2,4,8 or 2:20:2; both ends count.")]
    seeds: Annotated[str | None, Option(help="Such as 0,1,5 or 0:7, or a count such as 8.")] = None


@dataclass(frozen=True, kw_only=True)
class PredictCommand:
    """The options of `grassgeo predict`."""

    model: ModelFile
    files: Annotated[
        list[str] | None,
        Argument(
            metavar="FIRST", help="Optional: a field, or a true run. Else --parameters give it."
        ),
    ] = None
    output: Annotated[Path | None, _FIELDS_FILE] = None
    run: Annotated[
        int | None, Option(min=0, help="Which run of FIRST, from 0, if it holds several.")
    ] = None
    times: Annotated[
        str | None,
        Option(help="With commas, START:END:COUNT or a FILE[:NAME]. By default the runs' own."),
    ] = None
    parameters: Annotated[
        str | None,
        Option(help="The run's: speed=1.2,decay=0.7, bare numbers, a FILE[:NAME] or a NAME."),
    ] = None
    variables: Variables = None
    time_axis: TimeAxis = None
    points: Points = None
    plot: Plot = None
    part: Part = None
    force: Force = False
    as_json: Json = False

    @property
    def source(self) -> Source:
        """The first state. `times` are those to predict, so they play no part in reading it."""
        return Source(self.files or [], self.variables, time_axis=self.time_axis)


@dataclass(frozen=True, kw_only=True)
class CompressCommand(_ReadsSnapshots):
    """The options of `grassgeo compress`."""

    model: ModelFile
    files: Files
    output: Annotated[Path, Option("--output", "-o", help="A .npz for Z and its times.")]
    gaps: Gaps = "error"
    variables: Variables = None
    times: Times = None
    time_axis: TimeAxis = None
    force: Force = False
    as_json: Json = False


@dataclass(frozen=True, kw_only=True)
class DecompressCommand:
    """The options of `grassgeo decompress`."""

    model: ModelFile
    coordinates: Annotated[Path, Argument(metavar="COORDINATES", help="What compress wrote.")]
    output: FieldsFile
    points: Points = None
    force: Force = False
    as_json: Json = False


@dataclass(frozen=True, kw_only=True)
class ModesCommand:
    """The options of `grassgeo modes`."""

    model: ModelFile
    output: Annotated[Path, Option("--output", "-o", help="A .xdmf, .pvd or .gif file.")]
    index: Annotated[
        int | None, Option(help="Only this column. By default all, and for a .gif the first.")
    ] = None
    frames: Annotated[
        int | None, Option(min=2, help="How many times. By default enough to follow the turning.")
    ] = None
    part: Part = None
    force: Force = False
    as_json: Json = False
