"""Keep text in a CSV file from running as a spreadsheet formula, and read it back unchanged."""

_RISKY = ("=", "+", "-", "@", "\t", "\r")


def guard(text: str) -> str:
    return f"'{text}" if text.lstrip("'").startswith(_RISKY) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and text.lstrip("'").startswith(_RISKY) else text
