"""The model file: a system with priors and observations."""
