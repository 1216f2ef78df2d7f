"""The second stage: chains learn the posterior's shape, and a network learns from their solves."""
