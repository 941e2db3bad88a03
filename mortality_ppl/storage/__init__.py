"""Fits as files. This room is above all that it stores, so a ``save`` method imports it when it is called."""
