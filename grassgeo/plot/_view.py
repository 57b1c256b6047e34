"""The line or the plane of a field that a picture shows, with its axes and a caption."""

from typing import Any, NamedTuple

import numpy as np

from grassgeo._model.basis import DynamicBasis

_FEW_ROWS = 10  # a leading axis shorter than this lists variables; it is no image


class Ruler(NamedTuple):
    """One axis of a picture."""

    label: str
    positions: np.ndarray  # of the cells; evenly spaced, for an image

    @property
    def edges(self) -> tuple[float, float]:
        """The outer edges of the first and the last cell."""
        first, second, last = self.positions[[0, 1, -1]].astype(float)
        return first - (second - first) / 2, last + (second - first) / 2


class View:
    """`part` of a model's field: an index or a variable's name. None takes leading axes at 0."""

    def __init__(self, model: DynamicBasis, part: Any) -> None:
        shape, labels = model._encoding.field_shape, model._layout.labels
        self._dims = labels.dims if labels else tuple(f"axis {i}" for i in range(len(shape)))
        self._coords = labels.coords if labels else {}
        names = model._layout.variables
        self._variables = names if len(names) == shape[0] > 1 else ()
        if isinstance(part, str) and part not in self._variables:
            raise ValueError(f"part must be an index or one of {self._variables}, not {part!r}.")
        self._part = self._variables.index(part) if isinstance(part, str) else part

        # Viewing each axis's own index tells which axes are left, and where the others stand.
        indices = [self(np.broadcast_to(i, shape)) for i in np.indices(shape, sparse=True)]
        fixed = [axis for axis, index in enumerate(indices) if shape[axis] > 1 > np.ptp(index)]
        self.caption = _literal(", ".join(self._place(i, indices[i].flat[0]) for i in fixed))
        self.rulers = [self._ruler(indices, along) for along in range(indices[0].ndim)]

    def __call__(self, field: Any) -> np.ndarray:
        """The real values that are shown of `field`."""
        field, part = np.real(np.asarray(field)), self._part
        try:
            field = np.squeeze(field if part is None else field[part])
        except IndexError as error:
            raise ValueError(f"part must index a field of shape {field.shape}: {error}") from None
        while part is None and (field.ndim > 2 or (field.ndim == 2 and len(field) < _FEW_ROWS)):
            field = field[0]
        if field.ndim not in (1, 2):
            raise ValueError(f"part must leave one or two axes of the field, not {field.shape}.")
        return field

    def titled(self, title: str) -> str:
        """`title`, and what is shown if that is not the whole field."""
        return f"{title} ({self.caption})" if self.caption else title

    def _place(self, axis: int, index: int) -> str:
        if axis == 0 and self._variables:
            return self._variables[index]
        dim = self._dims[axis]
        value = self._coords[dim][1][index] if dim in self._coords else index
        return f"{dim} = {value:.4g}" if isinstance(value, np.floating) else f"{dim} = {value}"

    def _ruler(self, indices: list[np.ndarray], along: int) -> Ruler:
        lines = [np.moveaxis(index, along, 0).reshape(index.shape[along], -1) for index in indices]
        axis = int(np.argmax([np.ptp(line[:, 0]) for line in lines]))
        dim, cells = self._dims[axis], lines[axis][:, 0]

        def is_usable(positions: np.ndarray) -> bool:
            steps = np.diff(positions.astype(float))
            even = indices[0].ndim == 1 or np.allclose(steps, steps[0], rtol=1e-2, atol=0)
            return bool(even and np.all(steps * steps[0] > 0))

        if dim in self._coords:
            _, values, attrs = self._coords[dim]
            if values.dtype.kind in "fiu" and is_usable(values[cells]):
                units = f" ({attrs['units']})" if "units" in attrs else ""
                return Ruler(_literal(dim + units), values[cells])
        name = "cell" if len(self._dims) == 1 and dim == "axis 0" else dim
        return Ruler(
            _literal(f"{name} index"), cells if is_usable(cells) else np.arange(len(cells))
        )


def _literal(text: str) -> str:
    """A dollar sign in a name from a file would switch Matplotlib to mathematics."""
    return text.replace("$", r"\$")
