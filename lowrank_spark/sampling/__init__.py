"""Draw synthetic events from an estimate."""
