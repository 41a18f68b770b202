"""How any filter is run: the one step and the one loop, with states, results and failures."""
