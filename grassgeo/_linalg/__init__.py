"""Arithmetic and factorisations for the core, in pure JAX. It imports no other room."""
