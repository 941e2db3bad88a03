"""A portfolio's own mortality, fitted with a population or a life table as its prior."""
