"""Arithmetic, factorisations and sharding for the core, in pure JAX. The lowest layer."""
