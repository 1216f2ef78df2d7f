"""Model, data and bundle together: the log density, compiled and as Pyro objects."""
