"""The options that say where a command's jobs run."""

from argparse import ArgumentParser, Namespace

from bilby_nullstream.cli import values

# More must be asked for, since a large machine is usually shared.
_MOST_BY_DEFAULT = 8


def add_executor_options(parser: ArgumentParser, default: int | None = None) -> None:
    """``--workers`` and ``--scheduler``. With no ``default``, there is a worker for each core."""
    group = parser.add_argument_group("where the jobs run").add_mutually_exclusive_group()
    usual = default or f"one a core, up to {_MOST_BY_DEFAULT}"
    group.add_argument(
        "--workers",
        type=values.count,
        metavar="N",
        help=f"local processes; the results do not depend on it (default: {usual})",
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="use a Dask scheduler, such as tcp://node1:8786"
    )
    parser.set_defaults(default_workers=default)


def workers(args: Namespace) -> int | str:
    """The ``workers`` argument of the package's functions."""
    if args.scheduler is not None:
        return args.scheduler
    if count := args.workers or args.default_workers:
        return count
    from joblib import cpu_count

    return min(cpu_count(), _MOST_BY_DEFAULT)


def sampling_workers(args: Namespace) -> int | str:
    """The same, for jobs that one worker shares among its threads.

    Two processes are hardly faster than two threads, and need twice the memory.
    """
    usual = workers(args)
    return 1 if usual == 2 and args.workers is None else usual
