"""Matplotlib figures of a run's largest group. Matplotlib is imported only when one is drawn."""
