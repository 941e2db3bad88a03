"""From intensities by factor and size to probabilities: the recursion, and the Fourier transform."""
