"""Model, data and network together, as one compiled log density."""
