"""Particle flows: in closed form, through pseudo-time, and by the likelihood's gradient."""
