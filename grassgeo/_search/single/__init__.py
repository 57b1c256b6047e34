"""The search for one geodesic."""
