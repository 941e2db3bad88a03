"""The parts that add up to a model. Each states its priors, latent variables, terms and future once."""
