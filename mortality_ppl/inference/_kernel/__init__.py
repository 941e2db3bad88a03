"""The log density of the built-in models and its gradient, compiled once for tables of any shape.

`AdditiveModel.build` is the definition, and the tests hold this code to it. The loops are spelt out,
because Numba compiles them several times as fast as it does array expressions.
"""
