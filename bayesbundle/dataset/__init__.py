"""A table of measurements matched to a model, event tables included."""
