"""A user's text as it can safely be shown."""


def printable(text: str) -> str:
    """Control characters spelt out, so that a user's text cannot steer a terminal or break a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
