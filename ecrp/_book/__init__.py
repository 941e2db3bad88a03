"""A portfolio in its one checked form, which the rooms above read."""
