"""Users' text, made safe to show."""


def without_controls(text: str) -> str:
    """Control characters become spaces, so that a name cannot steer a terminal or forge a line."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
