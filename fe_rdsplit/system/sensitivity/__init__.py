"""The equation of a sensitivity, which is the derivative of the solution by a parameter."""
