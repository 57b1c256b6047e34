"""`load`: a model from its file."""

import os

from grassgeo._basis.model.basis import DynamicBasis
from grassgeo._basis.model.files import storage
from grassgeo._basis.model.files.archive import Archive
from grassgeo._rom.dynamics.file import unpack_dynamics
from grassgeo._rom.dynamics.model import ReducedModel


def load(path: str | os.PathLike[str]) -> DynamicBasis | ReducedModel:
    """Read whichever kind of model `save` wrote."""
    return storage.read(path, _model_in)


def load_basis(path: str | os.PathLike[str]) -> DynamicBasis:
    """The basis in a model file, with or without dynamics."""
    model = load(path)
    return model.basis if isinstance(model, ReducedModel) else model


def _model_in(archive: Archive) -> DynamicBasis | ReducedModel:
    basis = DynamicBasis(*storage.unpack_basis(archive))
    return ReducedModel(*unpack_dynamics(archive, basis)) if "dynamics_report" in archive else basis
