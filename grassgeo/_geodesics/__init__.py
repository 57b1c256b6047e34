"""`Geodesic` and `PiecewiseGeodesic`, and the one formula by which both are evaluated."""
