"""Profile likelihoods: the best fit that is left when one quantity is held at each of its
values."""
