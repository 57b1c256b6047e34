"""The parts of the model file: reading its members safely, and the arrays of the dynamics."""
