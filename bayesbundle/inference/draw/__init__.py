"""The third stage: samplers, which draw with the network frozen."""
