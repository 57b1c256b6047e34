"""Give each run its own clock: a rising map from its time to a phase that all runs share.

At equal phases the runs look alike, so one basis over the phase serves them all. The fitted runs
are aligned in NumPy, and a new one in NumPy or in JAX. Times and phases are in units of the fitted
window of time.
"""
