"""Whole commands beside those of release 2ae5040, on two cores and with the same libraries.

The release comes from `git archive`, and needs loky. Each run starts from the data's files, with an
empty cache but with its kernels compiled. The ratios are at equal Monte Carlo error: where the
error that we state is the larger, our time is multiplied by the square of their ratio. Where it is
the smaller, we take no credit, but say how many runs the release would need to match it.
"""

import functools
import statistics
import subprocess
import tempfile
from pathlib import Path

from timing import Run, data_words, parser_of, run_command, run_parts, search_words, use_cores

RELEASE = "2ae5040"


@functools.cache
def unpacked_release():
    folder, root = tempfile.TemporaryDirectory(), Path(__file__).parents[2]
    archive = subprocess.check_output(["git", "archive", RELEASE, "bilby_nullstream"], cwd=root)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def run_release(args, *words):
    folder = Path(args.release or unpacked_release().name).resolve()
    if not (folder / "bilby_nullstream").is_dir():
        raise SystemExit(f"{folder} holds no release")
    return run_command(*words, "--full-model", PYTHONPATH=str(folder))


def typical(label, runs):
    """The median of each figure."""
    columns = zip(*runs, strict=True)
    run = Run(*(None if None in one else statistics.median(one) for one in columns))
    scatter = statistics.stdev(one.log_b for one in runs) if len(runs) > 1 else None
    print(f"{label}: {run}" + (f"; {len(runs)} seeds scatter by {scatter:.3f}" if scatter else ""))
    return run


def speed_up(theirs, ours):
    errors = [(ours.error, theirs.error), (ours.limit_error, theirs.limit_error)]
    charge = max([1, *((mine / other) ** 2 for mine, other in errors if other)])
    print(f"{theirs.wall / ours.wall:.1f} times as fast; equal errors divide that by {charge:.2f}")
    if theirs.limit_error and ours.limit_error:
        repeats = (theirs.limit_error / ours.limit_error) ** 2
        print(f"the release would need {repeats:.0f} runs to make its limits as precise")
    return theirs.wall / ours.wall / charge


def localise(args):
    def words(frequency, seed):
        options = ["--frequency", frequency, "--seed", seed, *["--draws", 100] * args.small]
        return "localise", *data_words("epta", args.small), *options

    run_command(*words("4.6nHz", 0))  # these two compile
    run_release(args, *words("4.6nHz", 0))
    runs = {"4.6nHz": [], "8nHz": []}
    for seed in range(args.seeds or 5):
        with tempfile.TemporaryDirectory() as cache:
            for frequency, pairs in runs.items():
                asked = words(frequency, seed)
                pairs.append((run_release(args, *asked), run_command(*asked, cache=cache)))
    for frequency, case, target in [("4.6nHz", "from the files", 4), ("8nHz", "after that", 8)]:
        theirs, ours = zip(*runs[frequency], strict=True)
        ratio = speed_up(typical(f"{frequency}, {RELEASE}", theirs), typical("ours", ours))
        yield f"{frequency} {case}: {ratio:.1f} times as fast, against {target}", ratio >= target


_searches = {}


def search(args, name, is_ours):
    """Each is run once, however many parts ask for it."""
    run = run_command if is_ours else functools.partial(run_release, args)
    if (name, is_ours) not in _searches:
        if not args.small:
            run(*search_words(name, small=True))  # which compiles
        seeds = range(args.seeds or 1)
        runs = [run(*search_words(name, args.small), "--seed", seed) for seed in seeds]
        _searches[name, is_ours] = typical(f"{name}, {'ours' if is_ours else RELEASE}", runs)
    return _searches[name, is_ours]


def scan_epta(args):
    ours = search(args, "epta", True)
    ratio = speed_up(search(args, "epta", False), ours)
    yield f"{ratio:.1f} times as fast, against 4", ratio >= 4


def scan_nanograv(args):
    ours = search(args, "nanograv", True)
    ratio = speed_up(search(args, "nanograv", False), ours)
    yield f"{ratio:.1f} times as fast, against 6", ratio >= 6
    yield f"{ours.gigabytes:.2f} GB, against 2", ours.gigabytes < 2


def scan_joined(args):
    """It reads PPTA DR3's par and tim files, which needs tempo2."""
    ours = search(args, "joined", True)
    ratio = speed_up(search(args, "nanograv", False), ours)
    yield f"{ratio:.1f} times as fast as the release on NANOGrav alone, against 1", ratio >= 1
    yield f"{ours.gigabytes:.2f} GB, against 4", ours.gigabytes < 4


PARTS = localise, scan_epta, scan_nanograv, scan_joined
parser = parser_of(__doc__, PARTS)
parser.add_argument("--release", metavar="FOLDER", help="where the release is unpacked already")
parser.add_argument("--seeds", type=int, help="runs of each (default: 5 of localise, 1 of a scan)")
use_cores(2)
run_parts(PARTS, parser.parse_args())
