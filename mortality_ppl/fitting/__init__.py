"""From a model to its fit."""
