"""Producing a Bundle."""
