"""Policies, their liabilities and losses, and the capital that they need."""
