"""The fitted models, their arithmetic and their file. Nothing here runs a search."""

from grassgeo._model.basis import DynamicBasis

__all__ = ["DynamicBasis"]  # older pickles look for it here
