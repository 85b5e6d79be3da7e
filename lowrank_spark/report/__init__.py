"""Describe a run to people: the summary, the figures and the HTML page.

The modules named `*_views` collect what is drawn, for the figures and the page alike.
"""
