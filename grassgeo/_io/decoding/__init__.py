"""Conventions that several formats share: CF metadata, packed values, HDF5 data, split meshes."""
