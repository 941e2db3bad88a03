"""What demographers ask of observed deaths and of fits: life tables, and the part of each cause in them."""
