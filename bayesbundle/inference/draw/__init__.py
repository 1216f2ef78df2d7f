"""The samplers. Any surrogate is frozen while they draw."""
