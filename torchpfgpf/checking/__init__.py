"""Checking a filter on the user's own model and data."""
