"""Models and their reports as the plain data that --json prints."""

from typing import Any

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.report import Report, scalars
from grassgeo._cli.output import JsonObject
from grassgeo._optim.results import Status
from grassgeo._rom.dynamics.model import ReducedModel


def model_as_json(model: DynamicBasis | ReducedModel) -> JsonObject:
    """The field shape, angles, columns and errors of a basis, and the report of any dynamics."""
    if isinstance(model, ReducedModel):
        errors = model.report.run_errors
        dynamics = vars(model.report) | {"run_errors": None if errors is None else errors.tolist()}
        return model_as_json(model.basis) | {
            "dynamics": dynamics,
            "parameter_names": model.parameter_names,
        }
    return {
        "field_shape": model._encoding.field_shape,
        "angles": model.angles.tolist(),
        "columns": [summary._asdict() for summary in model._mode_summaries()],
        "made_with": made_with(model),
        **report_as_json(model.report),
    }


def made_with(model: DynamicBasis | ReducedModel) -> dict[str, Any] | None:
    """The function, options and version that fitted the basis, if they are known."""
    return (model.basis if isinstance(model, ReducedModel) else model)._made_with


def report_as_json(report: Report) -> JsonObject:
    """The scalar fields of `report` that have a value, and the outcome of each restart."""
    known = {name: value for name, value in scalars(report).items() if value is not None}
    restarts = report.restarts
    outcomes = [
        {"error": float(error), "steps": int(steps), "status": Status(int(status)).name.lower()}
        for error, steps, status in zip(restarts.error, restarts.steps, restarts.status)
    ]
    return {**known, "restarts": outcomes}
