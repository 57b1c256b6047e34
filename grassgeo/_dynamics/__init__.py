"""`fit_dynamics`: learn how the coordinates of several runs evolve in time."""
