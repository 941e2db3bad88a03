"""Compiling with Numba, and keeping the result on disk for as long as it is right."""
