"""Taking many steps at once: an associative scan for linear models, and multiple shooting."""
