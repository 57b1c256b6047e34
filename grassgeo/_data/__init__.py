"""The user's snapshots, and their POD."""
