"""Predictions and updates, as functions of tensors and a model."""
