"""Reduced-order models on a fitted basis: with learned dynamics, or with the user's equations."""
