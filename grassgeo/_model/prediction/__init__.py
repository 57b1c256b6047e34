"""What a `ReducedModel` is made of, and how it predicts. `_dynamics` learns these parts."""
