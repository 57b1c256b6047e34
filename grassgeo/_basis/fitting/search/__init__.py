"""Run one search on the features of a fit: pad, compile, run and unpad it."""
