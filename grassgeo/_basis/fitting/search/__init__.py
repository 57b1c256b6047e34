"""Run the search of `_search` on the features of a fit: padded, compiled, and for all seeds."""
