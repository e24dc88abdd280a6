"""What a user's mistake raises, and what a doubtful result warns of."""


class InputError(ValueError):
    """A file, option or argument cannot be used. The message is one line that names the cause."""


class ResultWarning(UserWarning):
    """A reason to doubt a result. The result's own ``warnings`` hold the same text."""
