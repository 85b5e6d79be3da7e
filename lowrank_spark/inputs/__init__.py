"""From a table or a file to typed events."""
