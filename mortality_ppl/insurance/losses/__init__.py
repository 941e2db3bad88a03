"""The distribution of one year's benefits. Start at `portfolio`."""
