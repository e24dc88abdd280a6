"""The program's entry point: parse, run one subcommand, and report a mistake in one line."""

import gc
import io
import os
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from bilby_nullstream._errors import InputError, ResultWarning, on_command_line
from bilby_nullstream.cli.compiling import compiling
from bilby_nullstream.cli.parser import PROGRAM, build_parser
from bilby_nullstream.cli.printing import print_warnings


@contextmanager
def _doubts_last() -> Iterator[None]:
    """Print every ``ResultWarning`` once, after the result, and other warnings as they come."""
    doubts: dict[str, None] = {}

    def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, ResultWarning):
            doubts[str(message)] = None
        else:
            print_warnings([message])

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", ResultWarning)
        yield
    print_warnings(doubts)


def program() -> int:
    """The installed command. Frequent garbage collection would slow its imports and its exit."""
    gc.set_threshold(200_000)
    try:
        return main(around=compiling)
    finally:
        gc.freeze()


def main(
    argv: Sequence[str] | None = None,
    around: Callable[[Namespace], AbstractContextManager[object]] = nullcontext,
) -> int:
    """Run the command line, in the context that ``around`` makes, and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has χ² and °
    try:
        args = build_parser().parse_args(argv)
        args.command_line = shlex.join([PROGRAM, *argv])
        with on_command_line(), _doubts_last(), around(args):
            args.run(args)
    except InputError as error:
        print(f"{PROGRAM}: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"{PROGRAM}: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
