"""The version, which a model file records."""

__version__ = "0.2.0"
