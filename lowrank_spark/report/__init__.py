"""Describe a run to people: the summary, the figures and the HTML page."""
