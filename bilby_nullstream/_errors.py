"""The one exception that a user's mistake raises."""


class InputError(ValueError):
    """A file, option or argument cannot be used. The message is one line that names the cause."""
