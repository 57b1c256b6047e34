"""The model file: one .npz of plain arrays and a JSON header. See docs/model-file.md."""

import json
import math
import os
import zipfile
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from grassgeo._geodesic import Geodesic
from grassgeo._host.arrays import (
    HostOrDevice,
)
from grassgeo._host.atomic import atomic_path
from grassgeo._host.devices import own_settings, spans_hosts, to_host
from grassgeo._host.signature import is_model
from grassgeo._model.flow import Flow
from grassgeo._model.report import DynamicsReport, Report, scalars
from grassgeo._model.seen import Seen
from grassgeo._model.statistics import Statistics
from grassgeo._optim.results import Restarts
from grassgeo._piecewise import Path, PiecewiseGeodesic
from grassgeo._pod.encoding import Encoding
from grassgeo._snapshots.cells import UNKNOWN_CELLS, Cells
from grassgeo._snapshots.geometry import Geometry, Mesh
from grassgeo._snapshots.labels import Labels
from grassgeo._snapshots.layout import Layout
from grassgeo._snapshots.times import Window

FORMAT_VERSION = 2
_CHAIN = "start", "directions", "rotations", "angles", "knots"


class Parts(NamedTuple):
    """Everything that a `DynamicBasis` is made of."""

    modes: HostOrDevice
    path: Path
    encoding: Encoding
    window: Window
    layout: Layout
    report: Report
    fitted_runs: np.ndarray | None
    statistics: Statistics | None


class Dynamics(NamedTuple):
    """What a `ReducedModel` adds."""

    flows: tuple[Flow, ...]
    seen: Seen
    report: DynamicsReport


def write(file: str | os.PathLike[str], parts: Parts, dynamics: Dynamics | None = None) -> None:
    """Save `parts` under exactly this name. Of several processes, the first writes."""
    packed = _pack(parts) | ({} if dynamics is None else _pack_dynamics(dynamics))
    arrays = {name: to_host(value) for name, value in packed.items() if value is not None}
    shared, failure = spans_hosts(parts.modes), None
    if not shared or jax.process_index() == 0:
        try:
            with atomic_path(file) as draft, open(draft, "wb") as stream:
                np.savez(stream, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            failure = error
    if shared:  # the others wait, and learn how it went
        with own_settings():
            if multihost_utils.broadcast_one_to_all(np.int32(failure is not None)):
                failure = failure or OSError(f"Process 0 could not write {file}; see its error.")
    if failure is not None:
        raise failure


def read(file: str | os.PathLike[str]) -> tuple[Parts, Dynamics | None]:
    """Load and check a model file."""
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
                    parts = _checked(_unpack(arrays := dict(archive)))
                    return parts, _unpack_dynamics(arrays, parts.report.rank)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"{file} is damaged ({type(error).__name__}: {error}). Restore it or fit again."
            ) from error
    raise ValueError(
        f"{file} has format version {version}, newer than the {FORMAT_VERSION} that this grassgeo "
        "reads. Upgrade grassgeo."
    )


def _pack(parts: Parts) -> dict[str, Any]:
    modes, path, encoding, window, layout, report, fitted_runs, statistics = parts
    arrays = {
        "format_version": FORMAT_VERSION,
        "modes": modes,
        "reference": encoding.offset,
        "kept": encoding.kept,
        "gain": encoding.gain,
        "fitted_runs": fitted_runs,
        **{f"coordinate_{name}": x for name, x in zip(Statistics._fields, statistics or ())},
        "time_origin": window.origin,
        **{name: getattr(path, name, None) for name in _CHAIN},
        **{f"restarts_{name}": value for name, value in report.restarts._asdict().items()},
    }
    labels = None
    if layout.labels is not None:
        coords = layout.labels.coords
        listed = [[name, dims, attrs] for name, (dims, _, attrs) in coords.items()]
        labels = vars(layout.labels) | {"coords": listed}
        arrays |= {f"coord_{index}": coord[1] for index, coord in enumerate(coords.values())}
    cells, cell_arrays = _pack_cells(layout.cells)
    header = {
        "field_shape": encoding.field_shape,
        "is_complex": encoding.is_complex,
        "time_span": window.span,
        "calendar": window.calendar,
        "time_axis": layout.time_axis,
        "container": layout.container,
        "variables": layout.variables,
        "file_time_axis": layout.file_time_axis,
        "labels": labels,
        "cells": cells,
        "time_units": layout.time_units,
        # As pairs, since JSON would turn an index into text.
        "report": scalars(report)
        | {"variable_errors": list((report.variable_errors or {}).items())},
    }
    return arrays | cell_arrays | {"header": json.dumps(header)}


def _pack_dynamics(dynamics: Dynamics) -> dict[str, Any]:
    return {
        **{
            f"flow{index}_{name}": value
            for index, flow in enumerate(dynamics.flows)
            for name, value in flow._asdict().items()
        },
        **{f"seen_{name}": value for name, value in dynamics.seen._asdict().items()},
        "dynamics_report": json.dumps(vars(dynamics.report)),
    }


def _unpack_dynamics(arrays: dict[str, Any], rank: int) -> Dynamics | None:
    if "dynamics_report" not in arrays:
        return None
    count = 3 if "flow1_grid" in arrays else 1
    flows = tuple(
        Flow._make(arrays[f"flow{index}_{name}"] for name in Flow._fields) for index in range(count)
    )
    seen = Seen._make(arrays[f"seen_{name}"] for name in Seen._fields)
    states = *(flow.mean for flow in flows), *(flow.centre for flow in flows), *seen.states
    if any(array.shape != (len(flows[0].grid), rank) for array in states):
        raise ValueError("the sizes of its dynamics disagree")
    if not all(np.isfinite(array).all() for array in jax.tree.leaves((flows, seen))):
        raise ValueError("its dynamics hold values that are not finite")
    return Dynamics(flows, seen, DynamicsReport(**json.loads(str(arrays["dynamics_report"]))))


def _pack_cells(cells: Cells) -> tuple[dict[str, Any], dict[str, Any]]:
    """Their part of the header, and their arrays."""
    header: dict[str, Any] = {"parts": cells.parts, "part_axis": cells.part_axis}
    arrays: dict[str, Any] = {"cell_names": np.array(cells.names, str)}
    if (geometry := cells.geometry) is not None:
        header["geometry"] = {
            name: getattr(geometry, name) for name in ("names", "axes", "on_cells")
        }
        arrays |= {f"points_{index}": x for index, x in enumerate(geometry.coordinates)}
        arrays |= {f"mesh_{name}": x for name, x in zip(Mesh._fields, geometry.mesh or ())}
    return header, arrays


def _unpack_cells(header: dict[str, Any], arrays: dict[str, Any]) -> Cells:
    geometry = None
    if stored := header.get("geometry"):
        names, axes = tuple(stored["names"]), tuple(stored["axes"])
        mesh = (
            Mesh(*(arrays[f"mesh_{x}"] for x in Mesh._fields)) if "mesh_types" in arrays else None
        )
        coordinates = tuple(arrays[f"points_{index}"] for index in range(len(names)))
        geometry = Geometry(coordinates, names, axes, mesh, stored["on_cells"])
    return Cells(
        geometry, tuple(arrays["cell_names"].tolist()), tuple(header["parts"]), header["part_axis"]
    )


def _unpack(arrays: dict[str, Any]) -> Parts:
    header, modes = json.loads(str(arrays["header"])), arrays["modes"]
    path: Path
    if "knots" in arrays:
        path = PiecewiseGeodesic(*(arrays[name] for name in _CHAIN))
    else:
        path = Geodesic(np.eye(modes.shape[1]), arrays["angles"])  # type: ignore[arg-type]
    if labels := header["labels"]:
        coords = {
            name: (tuple(dims), arrays[f"coord_{index}"], attrs)
            for index, (name, dims, attrs) in enumerate(labels["coords"])
        }
        labels = Labels(**labels | {"dims": tuple(labels["dims"]), "coords": coords})
    shape, variables = tuple(header["field_shape"]), tuple(header["variables"])
    header["report"]["variable_errors"] = dict(header["report"].get("variable_errors", ())) or None
    restarts = [arrays[f"restarts_{name}"] for name in ("error", "steps", "status")]
    return Parts(
        modes,
        path,
        Encoding(
            shape, header["is_complex"], arrays.get("kept"), arrays["reference"], arrays.get("gain")
        ),
        Window(arrays["time_origin"], header["time_span"], header["calendar"]),
        Layout(
            header["time_axis"],
            header["container"],
            labels,
            variables,
            header["file_time_axis"],
            _unpack_cells(header["cells"], arrays) if "cells" in header else UNKNOWN_CELLS,
            header.get("time_units"),
        ),
        Report(
            restarts=Restarts._make([*restarts, arrays.get("restarts_history")]), **header["report"]
        ),
        arrays.get("fitted_runs"),
        Statistics._make(arrays[f"coordinate_{x}"] for x in Statistics._fields)
        if "coordinate_size" in arrays
        else None,
    )


def _checked(parts: Parts) -> Parts:
    encoding, path = parts.encoding, parts.path
    entries = (1 + encoding.is_complex) * math.prod(encoding.field_shape)
    size = entries if encoding.kept is None else int(encoding.kept.reshape(entries).sum())
    width = 2 * len(path.angles) if isinstance(path, Geodesic) else len(path.start)
    vectors = [vector for vector in (encoding.offset, encoding.gain) if vector is not None]
    if parts.modes.shape != (size, width) or any(vector.shape != (size,) for vector in vectors):
        raise ValueError("the sizes of its arrays disagree")
    if not all(
        np.isfinite(array).all() for array in [parts.modes, *vectors, *jax.tree.leaves(path)]
    ):
        raise ValueError("it holds values that are not finite")
    return parts
