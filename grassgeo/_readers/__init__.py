"""Read snapshots from the files of solvers and experiments."""

from grassgeo._readers._read import read

__all__ = ["read"]
