"""Missing values: fill them for a fit, and find coordinates from the values that are there."""
