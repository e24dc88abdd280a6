"""What a user's mistake raises, and what a doubtful result warns of."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

# In the environment, so that threads and worker processes word their messages likewise.
_ON_COMMAND_LINE = "_BILBY_NULLSTREAM_COMMAND_LINE"


class InputError(ValueError):
    """A file, option or argument cannot be used. The message is one line that names the cause."""


class ResultWarning(UserWarning):
    """A reason to doubt a result. The result's own ``warnings`` hold the same text."""


def error_text(error: Exception) -> str:
    """One line for a failure that is reported and not raised, with its type unless it is ours."""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return " ".join(f"{kind}{error}".split()).rstrip(":")


def option(name: str, value: object = None, *, flag: str | None = None) -> str:
    """An argument as this user would give it, for a message.

    ``option("timing_package", "tempo2")`` is ``timing_package='tempo2'`` in Python, and
    ``--timing-package tempo2`` on the command line. ``flag`` is the whole of the command line's
    form, where that does not follow from the name.
    """
    if not is_on_command_line():
        return f"{name}=" if value is None else f"{name}={value!r}"
    typed = f"--{name.replace('_', '-')}"
    return flag or (typed if value is None or value is True else f"{typed} {value}")


def is_on_command_line() -> bool:
    """Whether this is the work of a command, and not of a user's own program."""
    return _ON_COMMAND_LINE in os.environ


@contextmanager
def on_command_line() -> Iterator[None]:
    """Within this, :func:`option` names the command line's options."""
    os.environ[_ON_COMMAND_LINE] = "1"
    try:
        yield
    finally:
        os.environ.pop(_ON_COMMAND_LINE, None)


def refuse_options(reason: str, **is_given: bool) -> None:
    """Refuse the first of these arguments that is given, for a reason such as ``needs …``."""
    for name, given in is_given.items():
        if given:
            raise InputError(f"{option(name)} {reason}")
