"""The first command after an install beside the second, and the cost of small commands."""

import subprocess
import tempfile

from timing import (
    data_folder,
    data_words,
    measure,
    parser_of,
    run_command,
    run_parts,
    search_words,
    use_cores,
)


def first_and_second(words):
    """Both start from the data's files, so they differ only by the compiling."""
    with tempfile.TemporaryDirectory() as empty:
        first, second = (run_command(*words, NUMBA_CACHE_DIR=empty) for _ in range(2))
    print(f"first: {first}\nsecond: {second}")
    delay = first.wall - second.wall
    yield f"the first {words[0]} is {delay:.1f} s slower, against 15", delay <= 15


def first_localise(args):
    return first_and_second(["localise", *data_words("epta", args.small), "--frequency", "4.6nHz"])


def first_scan(args):
    return first_and_second(search_words("epta", args.small))


def table(args):
    def run(label, *words, repeats=1 if args.small else 3):
        with tempfile.TemporaryDirectory() as scratch:
            quiet = {"cwd": scratch, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            wall, _, gigabytes = min(measure(*words, **quiet) for _ in range(repeats))
        print(f"| {label} | {wall:.2f} s | {1000 * gigabytes:.0f} MB |")

    def command(label, *words, **options):
        run(label, "-m", "bilby_nullstream", *words, **options)

    print("| Command | Time | Memory |\n|---|--:|--:|")
    run("`import numpy`, for scale", "-c", "import numpy")
    command("`--help`", "--help")
    epta = "localise", *data_words("epta", args.small), "--frequency", "4.5nHz"
    command("`localise --paper-model`, EPTA DR2", *epta, "--paper-model")
    if args.small:
        return []
    command("`demo`", "demo")
    data = data_folder()
    mock = [data / "mdc2/dataset_3b", "--noise", data / "mdc2/group1_psr_noise.json"]
    sample = ["sample", *mock, "--paper-model", "--pulsar-term"]
    label = "`sample --paper-model --pulsar-term`, mock challenge"
    command(label, *sample, "--frequency", "6.1nHz", repeats=2)
    command("… free from 3 to 12 nHz", *sample, "--frequency-range", "3nHz", "12nHz", repeats=1)
    return []


PARTS = first_localise, first_scan, table
use_cores(2)
run_parts(PARTS, parser_of(__doc__, PARTS).parse_args())
