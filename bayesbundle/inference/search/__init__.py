"""Finding the modes of a log density and their shapes."""
