"""From the loss of own funds to the capital that covers it. Start at `solvency`."""
