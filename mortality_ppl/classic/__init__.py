"""The field's standard models, as baselines."""
