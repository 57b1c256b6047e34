"""The fitted model, its arithmetic and its file.

It may import `_pod` and what lies below, but not the search.
"""

from grassgeo._model.basis import DynamicBasis

__all__ = ["DynamicBasis"]  # older pickles look for it here
