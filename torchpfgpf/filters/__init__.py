"""The public filters, each of which reads like its algorithm."""
