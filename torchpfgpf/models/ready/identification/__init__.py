"""How a `NeuralSystem` is fitted to recordings."""
