"""Fields and modes as time series on the model's mesh, for ParaView."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from grassgeo._cli.output import check_outputs
from grassgeo._formats.writers import pvd as pvd_writer
from grassgeo._formats.writers import xdmf as xdmf_writer
from grassgeo._formats.writers.scene import Scene, arrays_of
from grassgeo._host.notices import progress
from grassgeo._model.basis import DynamicBasis, core_of

WRITERS = {".xdmf": xdmf_writer, ".pvd": pvd_writer}


def check_data_beside(path: Path, inputs: list[Path], force: bool) -> None:
    """Raise, before any work, unless the files that go with `path` can be written."""
    if writer := WRITERS.get(path.suffix.lower()):
        data = writer.data_beside(path)
        check_outputs(
            sorted(data.iterdir()) if data.is_dir() else [data] * (writer is xdmf_writer),
            inputs,
            force,
        )


def write_series(
    path: Path,
    model: DynamicBasis,
    times: np.ndarray,
    fields: Callable[[int], dict[str, np.ndarray]],
) -> None:
    """`fields` gives those of one of the numeric `times`, each by a suffix for its names."""
    placement, order = core_of(model).placement(), np.argsort(times, stable=True)
    steps = (
        {
            name: values
            for suffix, field in fields(index).items()
            for name, values in arrays_of(placement, field, suffix).items()
        }
        for index in progress(order.tolist(), "writing")
    )
    WRITERS[path.suffix.lower()].write(path, Scene.of(placement, times[order], steps))
