"""Forecasts, innovations and smoothed readings: beliefs, pushed through the observation."""
