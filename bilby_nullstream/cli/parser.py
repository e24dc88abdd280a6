"""The argument parser, built from the modules in ``commands``."""

import argparse
import pkgutil
import re
from importlib import import_module
from itertools import takewhile
from typing import Any, NoReturn

from bilby_nullstream._errors import InputError
from bilby_nullstream._text import suggestion
from bilby_nullstream._version import __version__
from bilby_nullstream.cli import commands

PROGRAM = "bilby_nullstream"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # Abbreviated options would break whenever a new option is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **kwargs
        )
        # Before Python 3.13, argparse takes -1e-9 and -30:15:00 for options.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A command's misspelt option is named first, since it may be the one that is required."""
        known = self._option_string_actions
        for word in takewhile("--".__ne__, args if args and not self._subparsers else ()):
            name = word.partition("=")[0]
            if re.fullmatch(r"--?[A-Za-z][\w-]+", name) and name not in known:
                self.error(f"unrecognized option {name}{suggestion(name, known)}")
        return super().parse_known_args(args, namespace)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        is_unknown = action.choices is not None and value not in action.choices
        if is_unknown and (hint := suggestion(str(value), map(str, action.choices or ()))):
            raise argparse.ArgumentError(action, f"invalid choice: {value!r}{hint}")
        super()._check_value(action, value)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole program."""
    parser = _Parser(
        prog=PROGRAM,
        description="Locate supermassive black-hole binaries with pulsar timing arrays.",
        epilog=f"example:\n  {PROGRAM} demo",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{found.name}")
        subparser = subparsers.add_parser(
            found.name.replace("_", "-"),
            aliases=getattr(command, "ALIASES", ()),
            help=command.HELP,
            description=command.__doc__,
            epilog=f"example:\n  {PROGRAM} {command.EXAMPLE}",
        )
        command.configure(subparser)
        subparser.set_defaults(run=command.run, command_name=found.name)
        subparser.usage = _short_usage(subparser)
    return parser


def _short_usage(parser: argparse.ArgumentParser) -> str:
    """Only what must be given. argparse's own lists every option, which fills a screen."""

    def spelled(action: argparse.Action) -> str:
        text = " ".join([*action.option_strings[:1], str(action.metavar or "")]).strip()
        return {"+": f"{text}...", "*": f"[{text}...]"}.get(str(action.nargs), text)

    words = [spelled(one) for one in parser._actions if one.required or not one.option_strings]
    for group in parser._mutually_exclusive_groups:
        if group.required:
            words.append(f"({' | '.join(map(spelled, group._group_actions))})")
    return " ".join(["%(prog)s", *words, "[options]"])
