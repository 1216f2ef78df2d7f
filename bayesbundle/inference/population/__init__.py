"""Populations: many groups that are independent given the shared parameters."""
