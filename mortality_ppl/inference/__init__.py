"""From a model to a `Fit`: moments, the mode, the samplers, and saving and loading."""
