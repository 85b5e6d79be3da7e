"""Estimates of the next events, learnt from how well the past foretold its own newest part."""
