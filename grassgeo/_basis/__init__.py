"""A fitted basis: `fit` and `sweep`, and the `DynamicBasis` and `Layer` that they give."""
