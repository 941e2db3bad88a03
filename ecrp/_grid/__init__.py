"""Money as whole units: the unit, the rounded losses, the ends of the grid, and probabilities on it."""
