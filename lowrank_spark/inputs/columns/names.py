"""The rule by which two spellings name the same column."""


def normalized(name: str) -> str:
    """Two names denote the same column if this form of them is equal."""
    return name.strip().casefold()
