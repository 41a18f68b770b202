"""Classic models, ready to filter."""
