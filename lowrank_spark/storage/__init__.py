"""The stored format, its commits, and a stored run as a typed value."""
