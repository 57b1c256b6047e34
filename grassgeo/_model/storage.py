"""The model file: one .npz of plain arrays and a JSON header. See docs/model-file.md."""

import json
import math
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from grassgeo._gaps.prior import CoordinateStatistics
from grassgeo._geodesic import Geodesic
from grassgeo._host.atomic import atomic_path
from grassgeo._host.devices import library_settings, spans_hosts, to_host
from grassgeo._host.signature import is_model
from grassgeo._model.core import BasisCore
from grassgeo._model.dynamics import Dynamics
from grassgeo._model.report import DynamicsReport, Report, scalars
from grassgeo._model.step_model import StepModel
from grassgeo._model.training_range import TrainingRange
from grassgeo._optim.results import Restarts
from grassgeo._piecewise import AnyGeodesic, PiecewiseGeodesic
from grassgeo._pod.encoding import Encoding
from grassgeo._snapshots.cells import UNKNOWN_CELLS, Cells
from grassgeo._snapshots.geometry import Geometry, Mesh
from grassgeo._snapshots.labels import Labels
from grassgeo._snapshots.layout import Layout
from grassgeo._snapshots.times import Window

FORMAT_VERSION = 2
# The arrays of a `PiecewiseGeodesic`. One geodesic stores only its angles: its frame is `modes`.
_GEODESIC_ARRAYS = "start", "directions", "rotations", "angles", "knots"
# The names in the file of the fields of a `StepModel`, in their order.
_STEP_MODEL_ARRAYS = tuple("trust" if name == "shrinkage" else name for name in StepModel._fields)
# What NumPy, JSON and our own checks raise for a damaged file.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError

Arrays = dict[str, Any]  # by their names in the file


def write(file: str | os.PathLike[str], core: BasisCore, dynamics: Dynamics | None = None) -> None:
    """Save a model under exactly this name. Of several processes, the first writes."""
    packed = _pack_basis(core) | ({} if dynamics is None else _pack_dynamics(dynamics))
    arrays = {name: to_host(value) for name, value in packed.items() if value is not None}
    is_shared = spans_hosts(core.modes)
    failure = None
    if not is_shared or jax.process_index() == 0:
        try:
            with atomic_path(file) as draft, open(draft, "wb") as stream:
                np.savez(stream, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            failure = error
    if is_shared:  # the other processes wait, and learn how it went
        with library_settings():
            if multihost_utils.broadcast_one_to_all(np.int32(failure is not None)):
                failure = failure or OSError(f"Process 0 could not write {file}; see its error.")
    if failure is not None:
        raise failure


def read(file: str | os.PathLike[str]) -> tuple[BasisCore, Dynamics | None]:
    """Load and check a model file of this or any earlier format version."""
    with open(file, "rb") as stream:
        if not is_model(file):
            raise ValueError(
                f"{file} is not a grassgeo model, or is truncated. Give a file that model.save or "
                "grassgeo fit wrote."
            )
        try:
            with np.load(stream, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                if version <= FORMAT_VERSION:
                    arrays = dict(archive)
                    core = _unpack_basis(arrays)
                    _check_basis(core)
                    return core, _unpack_dynamics(arrays, core.rank)
        except _DAMAGE as error:
            raise ValueError(
                f"{file} is damaged ({type(error).__name__}: {error}). Restore it or fit again."
            ) from error
    raise ValueError(
        f"{file} has format version {version}, newer than the {FORMAT_VERSION} that this grassgeo "
        "reads. Upgrade grassgeo."
    )


def _pack_basis(core: BasisCore) -> Arrays:
    """An entry that is None is left out of the file."""
    encoding, layout, report = core.encoding, core.layout, core.report
    statistics = {} if core.statistics is None else core.statistics._asdict()
    arrays = {
        "format_version": FORMAT_VERSION,
        "modes": core.modes,
        "reference": encoding.offset,
        "kept": encoding.kept,
        "gain": encoding.gain,
        "fitted_runs": core.fitted_runs,
        **{f"coordinate_{name}": value for name, value in statistics.items()},
        "time_origin": core.window.origin,
        **{name: getattr(core.geodesic, name, None) for name in _GEODESIC_ARRAYS},
        **{f"restarts_{name}": value for name, value in report.restarts._asdict().items()},
    }
    labels, label_arrays = _pack_labels(layout.labels)
    cells, cell_arrays = _pack_cells(layout.cells)
    # As pairs, since JSON would turn an index into text.
    variable_errors = list((report.variable_errors or {}).items())
    header = {
        "field_shape": encoding.field_shape,
        "is_complex": encoding.is_complex,
        "time_span": core.window.span,
        "calendar": core.window.calendar,
        "time_axis": layout.time_axis,
        "container": layout.container,
        "variables": layout.variables,
        "file_time_axis": layout.file_time_axis,
        "labels": labels,
        "cells": cells,
        "time_units": layout.time_units,
        "report": scalars(report) | {"variable_errors": variable_errors},
    }
    return arrays | label_arrays | cell_arrays | {"header": json.dumps(header)}


def _unpack_basis(arrays: Arrays) -> BasisCore:
    """What format 1 lacks gets a default."""
    header = json.loads(str(arrays["header"]))
    modes = arrays["modes"]
    geodesic: AnyGeodesic
    if "knots" in arrays:
        geodesic = PiecewiseGeodesic(*(arrays[name] for name in _GEODESIC_ARRAYS))
    else:
        geodesic = Geodesic(np.eye(modes.shape[1]), arrays["angles"])  # type: ignore[arg-type]
    encoding = Encoding(
        field_shape=tuple(header["field_shape"]),
        is_complex=header["is_complex"],
        kept=arrays.get("kept"),
        offset=arrays["reference"],
        gain=arrays.get("gain"),
    )
    window = Window(arrays["time_origin"], header["time_span"], header["calendar"])
    layout = Layout(
        time_axis=header["time_axis"],
        container=header["container"],
        labels=_unpack_labels(header["labels"], arrays),
        variables=tuple(header["variables"]),
        file_time_axis=header["file_time_axis"],
        cells=_unpack_cells(header["cells"], arrays) if "cells" in header else UNKNOWN_CELLS,
        time_units=header.get("time_units"),
    )
    restarts = Restarts._make(
        [arrays[f"restarts_{name}"] for name in ("error", "steps", "status")]
        + [arrays.get("restarts_history")]
    )
    variable_errors = dict(header["report"].get("variable_errors", ())) or None
    report = Report(restarts=restarts, **header["report"] | {"variable_errors": variable_errors})
    statistics = None
    if "coordinate_size" in arrays:
        names = CoordinateStatistics._fields
        statistics = CoordinateStatistics._make(arrays[f"coordinate_{name}"] for name in names)
    fitted_runs = arrays.get("fitted_runs")
    return BasisCore(modes, geodesic, encoding, window, layout, report, fitted_runs, statistics)


def _check_basis(core: BasisCore) -> None:
    """Raise unless the arrays agree in size, and are finite."""
    encoding, geodesic = core.encoding, core.geodesic
    entries = (1 + encoding.is_complex) * math.prod(encoding.field_shape)
    size = entries if encoding.kept is None else int(encoding.kept.reshape(entries).sum())
    mode_count = 2 * core.rank if isinstance(geodesic, Geodesic) else len(geodesic.start)
    vectors = [vector for vector in (encoding.offset, encoding.gain) if vector is not None]
    if core.modes.shape != (size, mode_count) or any(x.shape != (size,) for x in vectors):
        raise ValueError("the sizes of its arrays disagree")
    if not all(np.isfinite(x).all() for x in [core.modes, *vectors, *jax.tree.leaves(geodesic)]):
        raise ValueError("it holds values that are not finite")


def _pack_dynamics(dynamics: Dynamics) -> Arrays:
    arrays = {
        f"flow{index}_{name}": value
        for index, model in enumerate(dynamics.step_models)
        for name, value in zip(_STEP_MODEL_ARRAYS, model)
    }
    arrays |= {f"seen_{name}": x for name, x in dynamics.training_range._asdict().items()}
    return arrays | {"dynamics_report": json.dumps(vars(dynamics.report))}


def _unpack_dynamics(arrays: Arrays, rank: int) -> Dynamics | None:
    """None for the file of a basis alone."""
    if "dynamics_report" not in arrays:
        return None
    models = tuple(
        StepModel._make(arrays[f"flow{index}_{name}"] for name in _STEP_MODEL_ARRAYS)
        for index in range(3 if "flow1_grid" in arrays else 1)
    )
    training_range = TrainingRange._make(arrays[f"seen_{name}"] for name in TrainingRange._fields)
    series = [x for model in models for x in (model.mean, model.centre)]
    if any(x.shape != (len(models[0].grid), rank) for x in [*series, *training_range.states]):
        raise ValueError("the sizes of its dynamics disagree")
    if not all(np.isfinite(array).all() for array in jax.tree.leaves((models, training_range))):
        raise ValueError("its dynamics hold values that are not finite")
    report = DynamicsReport(**json.loads(str(arrays["dynamics_report"])))
    return Dynamics(models, training_range, report)


def _pack_labels(labels: Labels | None) -> tuple[dict[str, Any] | None, Arrays]:
    """xarray's labels as a part of the header, and the values of their coordinates."""
    if labels is None:
        return None, {}
    listed = [[name, dims, attrs] for name, (dims, _, attrs) in labels.coords.items()]
    arrays = {
        f"coord_{index}": values for index, (_, values, _) in enumerate(labels.coords.values())
    }
    return vars(labels) | {"coords": listed}, arrays


def _unpack_labels(header: dict[str, Any] | None, arrays: Arrays) -> Labels | None:
    if not header:
        return None
    coords = {
        name: (tuple(dims), arrays[f"coord_{index}"], attrs)
        for index, (name, dims, attrs) in enumerate(header["coords"])
    }
    dims = tuple(header["dims"])
    return Labels(header["name"], dims, header["time_dim"], header["attrs"], coords)


def _pack_cells(cells: Cells) -> tuple[dict[str, Any], Arrays]:
    """The names and places of the cells as a part of the header, and their arrays."""
    header: dict[str, Any] = {"parts": cells.parts, "part_axis": cells.part_axis}
    arrays: Arrays = {"cell_names": np.array(cells.names, str)}
    if (geometry := cells.geometry) is not None:
        header["geometry"] = {
            name: getattr(geometry, name) for name in ("names", "axes", "on_cells")
        }
        arrays |= {f"points_{index}": x for index, x in enumerate(geometry.coordinates)}
        arrays |= {f"mesh_{name}": x for name, x in zip(Mesh._fields, geometry.mesh or ())}
    return header, arrays


def _unpack_cells(header: dict[str, Any], arrays: Arrays) -> Cells:
    geometry = None
    if stored := header.get("geometry"):
        names = tuple(stored["names"])
        mesh = None
        if "mesh_types" in arrays:
            mesh = Mesh._make(arrays[f"mesh_{name}"] for name in Mesh._fields)
        coordinates = tuple(arrays[f"points_{index}"] for index in range(len(names)))
        geometry = Geometry(coordinates, names, tuple(stored["axes"]), mesh, stored["on_cells"])
    cell_names = tuple(arrays["cell_names"].tolist())
    return Cells(geometry, cell_names, tuple(header["parts"]), header["part_axis"])
