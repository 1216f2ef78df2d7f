"""MAP, samplers, verification, `fit` and `Posterior`."""
