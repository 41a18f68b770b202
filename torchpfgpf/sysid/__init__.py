"""System identification: `NeuralSystem`, and how it is fitted to recordings."""
