"""Learned dynamics: `fit_dynamics`, and the `ReducedModel` that it gives.

`parts/` holds what such a model is made of, and `learning/` fits those parts to runs. A prediction
goes through `start`, `roll_out` and `trust`.
"""
