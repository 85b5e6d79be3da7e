"""From counts to an estimate, in a full or an incremental run."""
