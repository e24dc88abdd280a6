"""Telling a default from the same number, given."""


class Unasked(int):
    """A default that only some models follow. A number that was given is a plain ``int``."""
