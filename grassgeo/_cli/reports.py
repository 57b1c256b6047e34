"""Reports as plain data, for --json."""

from typing import Any

from grassgeo._model.basis import DynamicBasis, core_of
from grassgeo._model.reduced import ReducedModel
from grassgeo._model.report import Report, scalars
from grassgeo._optim.results import Status


def model_data(model: DynamicBasis | ReducedModel) -> dict[str, Any]:
    """What a model is, and how good."""
    if isinstance(model, ReducedModel):
        return model_data(model.basis) | {"dynamics": vars(model.report)}
    about: dict[str, Any] = {
        "field_shape": core_of(model).encoding.field_shape,
        "angles": model.angles.tolist(),
    }
    about["columns"] = [column._asdict() for column in core_of(model).mode_summaries()]
    return about | report_data(model.report)


def report_data(report: Report) -> dict[str, Any]:
    """A report for JSON."""
    error, steps, status, _ = report.restarts
    restarts = [
        {"error": float(e), "steps": int(n), "status": Status(int(code)).name.lower()}
        for e, n, code in zip(error, steps, status)
    ]
    return {name: x for name, x in scalars(report).items() if x is not None} | {
        "restarts": restarts
    }
