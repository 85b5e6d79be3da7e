"""The rule by which two spellings name the same column."""


def plain(name: str) -> str:
    """Names that agree in this are one column."""
    return name.strip().casefold()
