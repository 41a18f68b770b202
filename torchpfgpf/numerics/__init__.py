"""Small batched linear algebra and Gaussian arithmetic. Nothing here knows about models."""
