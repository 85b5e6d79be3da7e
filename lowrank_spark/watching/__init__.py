"""Watch all columns of a table, period by period."""
