"""The options that say where a command's jobs run."""

from argparse import ArgumentParser, Namespace

from bilby_nullstream.cli import values

# More must be asked for, since a large machine is usually shared.
_MOST_BY_DEFAULT = 8


def add_executor_options(parser: ArgumentParser, default: int | None = None) -> None:
    """``--workers`` and ``--scheduler``. With no ``default``, there is a worker for each core.

    Sampled bands are as fast on one worker's threads, and each process would need gigabytes.
    """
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
