"""The model file: one .npz of plain arrays and a JSON header. See docs/model-file.md."""

import json
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from grassgeo._basis.alignment.alignment import Alignment
from grassgeo._basis.gaps.prior import CoordinateStatistics
from grassgeo._basis.model.files.archive import Archive, Shapes, fields_of, is_ascending, require
from grassgeo._basis.model.phases import Timing
from grassgeo._basis.model.report import Report, scalars
from grassgeo._data.pod.encoding import Encoding
from grassgeo._data.snapshots.geometry import Geometry, Mesh
from grassgeo._data.snapshots.labels import Labels
from grassgeo._data.snapshots.layout import Layout
from grassgeo._data.snapshots.times import Window
from grassgeo._geodesics.piecewise import AnyGeodesic, PiecewiseGeodesic, drift_of
from grassgeo._geodesics.single import Geodesic
from grassgeo._host.devices import library_settings, spans_hosts, to_host
from grassgeo._host.files import atomic_path, is_model
from grassgeo._optim.results import Restarts, Status

if TYPE_CHECKING:
    from grassgeo._basis.model.basis import DynamicBasis

FORMAT_VERSION = 4
# The shapes of the fields of two records. A name stands for a size that must agree wherever it
# occurs.
_STATISTICS_SHAPES: Shapes = {
    "size": ("r",),
    "variation": ("r",),
    "roughness": ("r",),
    "residual": (),
}
_ALIGNMENT_SHAPES: Shapes = {
    "degree": (),
    "ends": (2,),
    "phases": ("template nodes",),
    "shapes": ("template nodes", "p"),
    "usual_phases": (3, None),
    "usual_mismatch": (),
    "mean": ("p",),
    "ignored": (None, "p"),
    "typical_norm": (),
}
_MOST_DEGREE = 16  # of a clock in a file: far above any that a fit chooses
# How far a stored frame may be from orthonormal. Rounding stays far below it, and damage far above.
_ROUNDING = 1e-2

Model = TypeVar("Model")
Arrays = dict[str, Any]  # by their names in the file


def write(file: str | os.PathLike[str], model: "DynamicBasis", more: Arrays | None = None) -> None:
    """Save `model` and any `more` arrays under exactly this name. The first process writes."""
    packed = _pack_basis(model) | (more or {})
    arrays = {name: to_host(value) for name, value in packed.items() if value is not None}
    arrays["parts"] = np.array(list(arrays))
    is_shared = spans_hosts(model._modes)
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


def read(file: str | os.PathLike[str], unpack: Callable[[Archive], Model]) -> Model:
    """What `unpack` makes of a model file of this or any earlier format version."""
    with open(file, "rb") as stream:
        if not is_model(file):
            raise ValueError(
                f"{file} is not a grassgeo model, or is damaged or truncated. Give a file that "
                "model.save or grassgeo fit wrote."
            )
        try:
            with Archive(stream) as archive:
                version = int(archive.take("format_version", (), "iu"))
                if version <= FORMAT_VERSION:
                    if version >= 4:
                        archive.check_parts(archive.take("parts", (None,), "U").tolist())
                    model = unpack(archive)
                    if version < 4:  # without a list, a part with a damaged name seems absent
                        archive.check_all_read()
                    return model
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # zipfile, its codecs, NumPy and JSON raise many kinds
            raise ValueError(
                f"{file} is damaged ({type(error).__name__}: {error}). Restore it or fit again."
            ) from error
    raise ValueError(
        f"{file} has format version {version}, newer than the {FORMAT_VERSION} that this grassgeo "
        "reads. Upgrade grassgeo."
    )


def _pack_basis(model: "DynamicBasis") -> Arrays:
    """An entry that is None is left out of the file."""
    encoding = model._encoding
    layout = model._layout
    report = model.report
    arrays = {
        "format_version": FORMAT_VERSION,
        "modes": model._modes,
        "reference": encoding.offset,
        "kept": encoding.kept,
        "gain": encoding.gain,
        "fitted_runs": model._fitted_runs,
        **fields_of(model._statistics, "coordinate_", _STATISTICS_SHAPES),
        **fields_of(model._timing.alignment, "alignment_", _ALIGNMENT_SHAPES),
        "time_origin": model._timing.window.origin,
        **vars(model._path),
        **fields_of(report.restarts, "restarts_", Restarts._fields),
    }
    labels, label_arrays = _pack_labels(layout.labels)
    cells, cell_arrays = _pack_cells(layout)
    # As pairs, since JSON would turn an index into text.
    variable_errors = list((report.variable_errors or {}).items())
    header = {
        "field_shape": encoding.field_shape,
        "is_complex": encoding.is_complex,
        "time_span": model._timing.window.span,
        "calendar": model._timing.window.calendar,
        "time_axis": layout.time_axis,
        "container": layout.container,
        "variables": layout.variables,
        "file_time_axis": layout.file_time_axis,
        "labels": labels,
        "cells": cells,
        "time_units": layout.time_units,
        "runs_in_file": layout.runs_in_file,
        "in_groups": layout.in_groups,
        "variable_count": model._variable_count,
        "fitted_norm": model._fitted_norm,
        "made_with": model._made_with,
        "report": scalars(report) | {"variable_errors": variable_errors},
    }
    arrays["header"] = json.dumps(header, default=np.generic.item)
    return arrays | label_arrays | cell_arrays


def unpack_basis(archive: Archive) -> tuple[Any, ...]:
    """The fields of a `DynamicBasis`. Each array's shape is checked before it is read."""
    header = json.loads(archive.text("header"))
    field_shape = tuple(header["field_shape"])
    require(all(isinstance(size, int) and size > 0 for size in field_shape), "its field's shape")
    entries = (2 if header["is_complex"] else 1) * math.prod(field_shape)
    kept = archive.optional("kept", (entries,), "b")
    size = entries if kept is None else int(kept.sum())
    encoding = Encoding(
        field_shape=field_shape,
        is_complex=bool(header["is_complex"]),
        kept=kept,
        offset=archive.take("reference", (size,)),
        gain=archive.optional("gain", (size,)),
    )
    require(encoding.gain is None or np.all(encoding.gain > 0), "its weights")
    report = _unpack_report(header["report"], archive)
    modes, geodesic = _unpack_geodesic(archive, size, report.rank, report.segments)
    window = Window(
        archive.take("time_origin", (), "fiMm"), header["time_span"], header["calendar"]
    )
    require(0 < window.span < math.inf, "its span of time")
    runs_in_file = header.get("runs_in_file")
    layout = Layout(
        time_axis=header["time_axis"],
        container=header["container"],
        labels=_unpack_labels(header["labels"], archive, field_shape),
        variables=tuple(header["variables"]),
        file_time_axis=header["file_time_axis"],
        **(_unpack_cells(header["cells"], archive, field_shape) if "cells" in header else {}),
        time_units=header.get("time_units"),
        runs_in_file=runs_in_file and tuple(runs_in_file),
        in_groups=header.get("in_groups", True),
    )
    axes = range(len(field_shape) + 1)
    require(layout.time_axis in axes and layout.file_time_axis in axes, "its time axis")
    require(layout.container in ("array", "masked", "xarray"), "its container")
    archive.sizes |= {"r": report.rank, "p": modes.shape[1], "1 + r": 1 + report.rank}
    statistics = None
    if "coordinate_size" in archive:
        statistics = CoordinateStatistics(**archive.record("coordinate_", _STATISTICS_SHAPES))
    fitted_runs = archive.optional("fitted_runs", (None, "1 + r"))
    alignment = None if report.clock_degree is None else _unpack_alignment(archive)
    of_layer = int(header.get("variable_count", 0)), float(header.get("fitted_norm", 0))
    made_with = header.get("made_with")
    require(made_with is None or set(made_with) >= {"function", "options", "version"}, "its origin")
    parts = modes, geodesic, encoding, Timing(window, alignment), layout
    return report, *parts, fitted_runs, statistics, *of_layer, made_with


def _unpack_report(numbers: dict[str, Any], archive: Archive) -> Report:
    restarts = Restarts(
        error=archive.take("restarts_error", ("restarts",), finite=False),
        steps=archive.take("restarts_steps", ("restarts",), "iu"),
        status=archive.take("restarts_status", ("restarts",), "iu"),
        history=archive.optional("restarts_history", ("restarts", None), finite=False),
    )
    require(np.isin(restarts.status, list(Status)).all(), "a restart's status")
    variable_errors = dict(numbers.get("variable_errors", ())) or None
    fields: dict[str, Any] = numbers | {"variable_errors": variable_errors}
    report = Report(restarts=restarts, **fields)
    require(all(isinstance(x, int) and x > 0 for x in (report.rank, report.segments)), "its rank")
    errors = [x for name, x in numbers.items() if name.endswith("error") and x is not None]
    require(not any(error < 0 for error in errors), "an error in its report")
    return report


def _unpack_geodesic(
    archive: Archive, size: int, rank: int, segments: int
) -> tuple[np.ndarray, AnyGeodesic]:
    """The modes (n, p), and the geodesic in their coordinates."""
    geodesic: AnyGeodesic
    if "knots" in archive:
        geodesic = PiecewiseGeodesic(
            start=archive.take("start", ("p", rank)),
            directions=archive.take("directions", (segments, "p", rank)),
            rotations=archive.take("rotations", (segments, rank, rank)),
            angles=archive.take("angles", (segments, rank)),
            knots=archive.take("knots", (segments + 1,), "fi"),
        )
    else:
        require(2 * rank <= size, "its rank")
        # Before format 4 the frame is `modes` itself.
        frame = archive.take("frame", ("p", 2 * rank)) if "frame" in archive else np.eye(2 * rank)
        archive.sizes["p"] = len(frame)
        geodesic = Geodesic(frame, archive.take("angles", (rank,)))  # type: ignore[arg-type]
    require(drift_of(geodesic) <= _ROUNDING, "its geodesic")
    modes = archive.take("modes", (size, "p"))
    norms = np.einsum("ij,ij->j", modes, modes, dtype=float)
    require(np.allclose(norms, 1, atol=_ROUNDING), "the norm of a mode")
    return modes, geodesic


def _unpack_alignment(archive: Archive) -> Alignment:
    fields: dict[str, Any] = archive.record("alignment_", _ALIGNMENT_SHAPES)
    scalars = {name: value.item() for name, value in fields.items() if value.ndim == 0}
    alignment = Alignment(**fields | scalars)
    require(alignment.degree in range(_MOST_DEGREE + 1), "the degree of its clocks")
    require(is_ascending(alignment.phases) and is_ascending(alignment.ends), "its phases")
    return alignment


def _pack_labels(labels: Labels | None) -> tuple[dict[str, Any] | None, Arrays]:
    """xarray's labels as a part of the header, and the values of their coordinates."""
    if labels is None:
        return None, {}
    listed = [[name, dims, attrs] for name, (dims, _, attrs) in labels.coords.items()]
    arrays = {
        f"coord_{index}": values for index, (_, values, _) in enumerate(labels.coords.values())
    }
    return vars(labels) | {"coords": listed}, arrays


def _unpack_labels(
    header: dict[str, Any] | None, archive: Archive, field_shape: tuple[int, ...]
) -> Labels | None:
    if not header:
        return None
    sizes = dict(zip(header["dims"], field_shape, strict=True))
    coords = {}
    for index, (name, dims, attrs) in enumerate(header["coords"]):
        shape = tuple(sizes[dim] for dim in dims)
        coords[name] = (
            tuple(dims),
            archive.take(f"coord_{index}", shape, "biufcMmUS", finite=False),
            attrs,
        )
    return Labels(header["name"], tuple(sizes), header["time_dim"], header["attrs"], coords)


def _pack_cells(cells: Layout) -> tuple[dict[str, Any], Arrays]:
    """The names and places of the cells as a part of the header, and their arrays."""
    header: dict[str, Any] = {"parts": cells.parts, "part_axis": cells.part_axis}
    arrays: Arrays = {"cell_names": np.array(cells.cell_names, str)}
    if (geometry := cells.geometry) is not None:
        header["geometry"] = {
            name: getattr(geometry, name) for name in ("names", "axes", "on_cells")
        }
        arrays |= {f"points_{index}": x for index, x in enumerate(geometry.coordinates)}
        arrays |= fields_of(geometry.mesh, "mesh_", Mesh._fields)
    return header, arrays


def _unpack_cells(
    header: dict[str, Any], archive: Archive, field_shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields of a `Layout` that `_pack_cells` stored."""
    geometry = None
    if stored := header.get("geometry"):
        names = tuple(stored["names"])
        mesh = None
        if "mesh_types" in archive:
            types = archive.take("mesh_types", (None,), "iu")
            offsets = archive.take("mesh_offsets", (len(types) + 1,), "iu")
            require(offsets[0] == 0 and np.all(np.diff(offsets) >= 0), "its mesh")
            mesh = Mesh(
                archive.take("mesh_connectivity", (int(offsets[-1]),), "iu"), offsets, types
            )
        coordinates = tuple(
            archive.take(f"points_{index}", None, "fiu", finite=False)
            for index in range(len(names))
        )
        geometry = Geometry(coordinates, names, tuple(stored["axes"]), mesh, stored["on_cells"])
        places = math.prod(field_shape[axis] for axis in geometry.axes)
        points = math.prod(geometry.shape)
        most_points = max(8 * places, *(x.size for x in coordinates))
        require(geometry.size == places and points <= most_points, "its geometry")
        require(
            mesh is None or np.all((mesh.connectivity >= 0) & (mesh.connectivity < points)),
            "its mesh",
        )
    cell_names = tuple(archive.take("cell_names", (None,), "U").tolist())
    parts = {"parts": tuple(header["parts"]), "part_axis": header["part_axis"]}
    return {"geometry": geometry, "cell_names": cell_names, **parts}
