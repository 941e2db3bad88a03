"""The one interface between a fitted model and all that forecasts or values with it."""
