"""What a `ReducedModel` is made of: its maps, and what it knows of its training runs."""
