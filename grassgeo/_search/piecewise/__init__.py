"""The search for a piecewise geodesic."""
