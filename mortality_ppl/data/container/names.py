"""The labels that mean the same in every table."""

SEXES = ("female", "male")
ALL_CAUSES = "all"
OTHER = "other"
OLDEST_AGE = 150
