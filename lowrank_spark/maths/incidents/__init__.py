"""Find what is unusual in one day's counts, by limits that are learnt from the days before."""
