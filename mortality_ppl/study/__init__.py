"""Data and models by description, as a command or a file gives them, and the studies that cross the two."""
