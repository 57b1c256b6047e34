"""Make the pytrees of grassgeo known to Flax, if a program uses it."""
