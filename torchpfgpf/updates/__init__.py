"""Predictions, weights and updates, and the policy that chooses between them."""
