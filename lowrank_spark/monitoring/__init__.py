"""Hold one day's events against the stored model."""
