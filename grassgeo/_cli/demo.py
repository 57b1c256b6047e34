"""`grassgeo demo`."""

from typing import Any

import numpy as np

import grassgeo
from grassgeo import examples, plot
from grassgeo._cli import cache
from grassgeo._cli import output as out
from grassgeo._cli.reports import report_data
from grassgeo._model.basis import core_of
from grassgeo._model.report import table

_RANK = 6  # for the prediction


def demo(given: dict[str, Any]) -> None:
    """The paper's fit, and a prediction."""
    picture = given["plot"]
    out.check_picture(picture)
    out.check_outputs([picture], [], given["force"])
    cache.use()
    pulse, times = examples.transport()
    model = grassgeo.fit(
        pulse, times, rank=given["rank"], reference="zero", holdout=True, history=bool(picture)
    )
    if picture:
        out.save_picture(plot.summary(model, pulse, times), picture)
    errors = _prediction()
    lines = [
        "A travelling pulse on 1,024 points: 250 snapshots fitted, 250 held out.",
        *table([model.report]).splitlines(),
        "",
        f"A pulse that was never seen, after learning from 12 others, with {_RANK} coordinates:",
        f"predicted from its first state, the error is {errors['error']:.2g};",
        f"POD({_RANK}), given every snapshot to project, leaves {errors['pod_error']:.2g}.",
    ]
    out.finish(
        given["as_json"],
        report_data(model.report) | {"prediction": errors},
        lines + out.saved(picture),
    )


def _prediction() -> dict[str, float]:
    (*runs, unseen), times = examples.pulses()
    basis = grassgeo.fit(runs, times, run_axis=0, rank=_RANK, segments=40)
    predicted = grassgeo.fit_dynamics(basis, runs, times).predict(unseen[:, 0], times)
    modes = core_of(basis).pod_modes(np.hstack(runs), np.tile(times, len(runs)), _RANK)
    centred = unseen - basis.reference[:, None]
    missed = {"error": unseen - predicted, "pod_error": centred - modes @ (modes.T @ centred)}
    return {name: float(np.linalg.norm(x) / np.linalg.norm(centred)) for name, x in missed.items()}
