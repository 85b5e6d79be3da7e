"""Find the column that a user names, and convert its values."""
