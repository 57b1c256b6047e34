"""Join several files along time."""
