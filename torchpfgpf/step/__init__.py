"""What a step is given and hands back: the belief, the likelihood, the draws and the faults."""
