"""The distribution of one year's losses."""
