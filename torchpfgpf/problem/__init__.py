"""One step's problem, as a filter sees it: the likelihood, and what may go wrong."""
