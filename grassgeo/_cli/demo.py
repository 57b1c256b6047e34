"""`grassgeo demo`: a fit and a prediction on the built-in travelling pulses."""

import numpy as np

import grassgeo
from grassgeo import examples, plot
from grassgeo._basis.model.report import table
from grassgeo._cli import cache, output
from grassgeo._cli.options import DemoCommand
from grassgeo._cli.reports import report_as_json

# The size of the model that predicts.
_PREDICTION_RANK = 6
_PREDICTION_SEGMENTS = 40


def run_demo(options: DemoCommand) -> None:
    """Fit the paper's pulse, predict an unseen pulse, and print both errors beside POD's."""
    output.check_picture(options.plot)
    output.check_outputs([options.plot], [], options.force)
    cache.enable()
    pulse, times = examples.transport()
    model = grassgeo.fit(
        pulse, times, rank=options.rank, reference="zero", holdout=True, history=bool(options.plot)
    )
    if options.plot:
        output.save_picture(plot.summary(model, pulse, times), options.plot)
    error, pod_error = _prediction_errors()
    lines = [
        "A travelling pulse on 1,024 points: 250 snapshots fitted, 250 held out.",
        *table([model.report]).splitlines(),
        "",
        "A pulse that was never seen, after learning from 12 others, "
        f"with {_PREDICTION_RANK} coordinates:",
        f"predicted from its first state, the error is {error:.2g};",
        f"POD({_PREDICTION_RANK}), given every snapshot to project, leaves {pod_error:.2g}.",
        *output.saved_lines(options.plot),
    ]
    data = report_as_json(model.report) | {"prediction": {"error": error, "pod_error": pod_error}}
    output.print_result(data, lines, as_json=options.as_json)


def _prediction_errors() -> tuple[float, float]:
    """Learn from 12 pulses, and return two relative errors on a 13th.

    The first is of the prediction from its first state. The second is of projecting each of its
    snapshots on as many POD modes of the 12 as the model has coordinates.
    """
    (*runs, unseen), times = examples.pulses()
    basis = grassgeo.fit(
        runs, times, run_axis=0, rank=_PREDICTION_RANK, segments=_PREDICTION_SEGMENTS
    )
    predicted = grassgeo.fit_dynamics(basis, runs, times).predict(unseen[:, 0], times)
    fitted = np.hstack(runs) - basis.reference[:, None]
    modes = np.linalg.svd(fitted, full_matrices=False).U[:, :_PREDICTION_RANK]
    centred = unseen - basis.reference[:, None]
    norm = np.linalg.norm(centred)
    error = np.linalg.norm(unseen - predicted) / norm
    pod_error = np.linalg.norm(centred - modes @ (modes.T @ centred)) / norm
    return float(error), float(pod_error)
