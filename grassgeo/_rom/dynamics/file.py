"""The arrays that a `ReducedModel` adds to the file of its basis. See docs/model-file.md."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.files.archive import Archive, Shapes, fields_of, is_ascending, require
from grassgeo._rom.dynamics.parts.clock_model import ClockModel
from grassgeo._rom.dynamics.parts.known_runs import KnownRuns
from grassgeo._rom.dynamics.parts.step_model import StepModel
from grassgeo._rom.dynamics.parts.training_range import TrainingRange
from grassgeo._rom.dynamics.report import DynamicsReport

if TYPE_CHECKING:
    from grassgeo._rom.dynamics.model import ReducedModel

# The shapes of the fields of each record, in their order and under their names in the file. A name
# stands for a size that must agree wherever it occurs, and None for any size.
_STEP_MODEL: Shapes = {
    "grid": ("K",),
    "mean": ("K", "r"),
    "centre": ("K", "r"),
    "size": ("K",),
    "drift": ("K - 1", "r"),
    "stride": ("K - 1",),
    "factors": ("1 + r + P", None),
    "bounds": (None,),
    "operators": (None, None, "r"),
    "radius": (),
    "trust": (),  # the field `shrinkage`
}
_TRAINING_RANGE: Shapes = {
    "states": (2, "K", "r"),
    "parameters": (2, "P"),
    "residual": (),
    "typical": (),
}
_CLOCK: Shapes = {
    "times": (None,),
    "mean": (None,),
    "grid": ("K",),
    "progress": ("K",),
    "centre": ("K", "r"),
    "size": (),
    "spread": ("starts",),
    "factors": ("starts", "2 + r + P", "clock factors"),
    "bounds": ("starts", "clock factors"),
    "weights": ("starts", None, None),
}
_KNOWN_RUNS: Shapes = {
    "parameters": ("runs", "P"),
    "times": ("known times",),
    "states": ("known times", "runs", "state"),
    "phase_scale": (),
    "factors": ("1 + P", "first factors"),
    "bounds": ("first factors",),
    "weights": (None, "state"),
    "first_errors": ("runs",),
}


def pack_dynamics(rom: "ReducedModel") -> dict[str, Any]:
    """The arrays of the dynamics, by their names in the file. None marks one that is left out."""
    arrays = {
        **fields_of(rom._training_range, "seen_", _TRAINING_RANGE),
        **fields_of(rom._clock, "clock_", _CLOCK),
        **fields_of(rom._known_runs, "known_", [*_KNOWN_RUNS, "spans"]),
    }
    for index, model in enumerate(rom._step_models):
        arrays |= {f"flow{index}_{name}": value for name, value in zip(_STEP_MODEL, model)}
    numbers = {name: value for name, value in vars(rom.report).items() if name != "run_errors"}
    names = rom.parameter_names
    return arrays | {
        "dynamics_report": json.dumps(numbers),
        "run_errors": rom.report.run_errors,
        "parameter_names": None if names is None else np.array(names),
    }


def unpack_dynamics(archive: Archive, basis: DynamicBasis) -> tuple[Any, ...]:
    """The fields of the `ReducedModel` in `archive`, whose `basis` has been read."""
    training_range = TrainingRange(**archive.record("seen_", _TRAINING_RANGE))
    count = archive.sizes["P"]
    archive.sizes |= {
        "K - 1": archive.sizes["K"] - 1,
        "1 + P": 1 + count,
        "1 + r + P": 1 + basis.rank + count,
        "2 + r + P": 2 + basis.rank + count,
        "state": basis.rank + basis._timing.has_clocks,
    }
    models = tuple(
        StepModel._make(archive.record(f"flow{index}_", _STEP_MODEL).values())
        for index in range(3 if "flow1_grid" in archive else 1)
    )
    for model in models:
        require(is_ascending(model.grid) and model.size.min() > 0 < model.radius, "its step model")
        require(
            len(model.operators) and _terms_agree(model.factors, model.bounds, model.operators),
            "its step model",
        )
    clock = None
    if basis._timing.has_clocks:
        clock = ClockModel(**archive.record("clock_", _CLOCK))
        require(is_ascending(clock.times) and clock.spread.min() > 0 < clock.size, "its clock")
        require(is_ascending(clock.grid) and is_ascending(clock.progress), "its clock")
        require(clock.weights.shape[2] == 1 + len(clock.mean), "its clock")
        require(_terms_agree(clock.factors, clock.bounds, clock.weights), "its clock")
    known = None
    if "known_times" in archive:
        spans = archive.optional("known_spans", ("runs", 2))
        known = KnownRuns(**archive.record("known_", _KNOWN_RUNS), spans=spans)
        require(_terms_agree(known.factors, known.bounds, known.weights), "its record of runs")
    run_errors = None if known is None else archive.take("run_errors", ("runs",))
    report = DynamicsReport(**json.loads(archive.text("dynamics_report")), run_errors=run_errors)
    names = archive.optional("parameter_names", ("P",), "U")
    names = None if names is None else tuple(names.tolist())
    return basis, report, names, models, training_range, clock, known


def _terms_agree(factors: np.ndarray, bounds: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a polynomial has three factors for each product, and weights for each term."""
    linear, factor_count = factors.shape[-2:]
    return factor_count == bounds.shape[-1] == 3 * (weights.shape[-2] - linear)
