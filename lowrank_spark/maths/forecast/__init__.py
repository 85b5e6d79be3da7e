"""Estimate the next events, with weights that are learnt in rolling-origin backtests."""
