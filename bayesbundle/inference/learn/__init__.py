"""The stage before the draws, in which surrogates are trained and the sampler is tuned."""
