"""Choose the rank or the number of segments, by running several searches."""
