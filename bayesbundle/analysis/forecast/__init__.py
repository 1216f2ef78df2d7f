"""Simulating a fitted model at other times, for other groups, or under a scenario."""
