"""The texts, in lower case, that stand for a missing number or date."""

MISSING: tuple[str, ...] = ("", "-", "na", "n/a", "nan", "nat", "<na>", "null", "none", "\\n")
MISSING += ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#error!")
