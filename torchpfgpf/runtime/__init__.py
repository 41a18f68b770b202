"""How any filter is run: arguments, the scan, states, results, failures and compiling."""
