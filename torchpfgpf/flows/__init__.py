"""Particle flows, and the proposals built on them."""
