"""Error against known truths and held-out flights."""
