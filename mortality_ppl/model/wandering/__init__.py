"""`StochasticTrend`: a total that wanders, shares of causes that wander, and the excess of a pandemic."""
