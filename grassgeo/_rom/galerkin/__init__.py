"""`galerkin`: the user's own equations, projected on a fitted basis."""
