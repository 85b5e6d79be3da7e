"""The distribution of a number for each label."""
