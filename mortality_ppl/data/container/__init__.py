"""The checked containers that every reader fills: deaths with their exposure, and policies."""
