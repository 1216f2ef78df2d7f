"""The first stage: finding the modes of a log density, and their shapes."""
