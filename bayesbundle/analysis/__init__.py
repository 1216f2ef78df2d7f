"""The questions after a fit: forecasts, what the data determine, and what to do next."""
