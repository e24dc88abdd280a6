"""The public surface, which every later release must keep."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.cli.parser import build_parser

PUBLIC = """
AmplitudePrior AnnualDelay Background BasisNoise BinaryPriorDict Bump Catalogue Dip FreeBackground
InputError NoiseModel NullStreamLikelihood PaperLikelihood PowerLaw Pulsar PulsarArray
PulsarTermLikelihood ResultWarning Selection SkyMap SolarWind Source WaveformLikelihood WhiteNoise
antenna_patterns calibrate circular_binary evolving_binary fetch forecast from_enterprise
generate_all_parameters hosts inject inspect localise null_stream_matrix place_pulsar read_array
read_array_table read_catalogue sample scan simulate_array to_enterprise validate write_array
"""
COMMANDS = """
calibrate demo fetch forecast hosts inspect localise localize reproduce sample scan
simulate validate
"""


def test_the_public_names():
    assert set(bn.__all__) >= set(PUBLIC.split())
    for name in bn.__all__:
        assert getattr(bn, name).__doc__, name


@pytest.mark.parametrize("command", COMMANDS.split())
def test_each_commands_help_ends_in_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    example = capsys.readouterr().out.split("example:")[1]
    assert callable(build_parser().parse_args(shlex.split(example)[1:]).run)


def test_importing_and_help_load_nothing_heavy():
    script = (
        "import sys, bilby_nullstream.cli.parser as parser; parser.build_parser().format_help(); "
        "print(*{'numpy', 'scipy', 'astropy', 'bilby', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()


def test_the_readers_load_nothing_that_enterprises_environment_lacks():
    script = (
        "import sys, bilby_nullstream as bn; bn.read_array, bn.write_array; "
        "print(*{'bilby', 'numba', 'threadpoolctl', 'tqdm'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()


def test_a_worker_and_a_first_map_load_only_what_they_use():
    script = """
import sys, bilby_nullstream.inference.solve.solve, bilby_nullstream.signals.circular.signal
print(*{'astropy', 'matplotlib'} & set(sys.modules))
import bilby_nullstream as bn; bn.read_array, bn.localise, bn.fetch
slow = {f'scipy.{name}' for name in ('interpolate', 'optimize', 'stats')}
print(*{*slow, 'bilby', 'joblib', 'pandas', 'requests'} & set(sys.modules))
"""
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()


def test_every_folder_of_code_is_a_package():
    """Any other is left out of a wheel, and import-linter does not see it."""
    folders = {path.parent for path in Path(bn.__file__).parent.rglob("*.py")}
    assert not [folder for folder in folders if not (folder / "__init__.py").exists()]


def test_only_the_signals_and_the_solver_know_which_they_have():
    kinds = r"\w+Posterior|CircularBinary|UnmodelledSource|\w+Signal"
    asking = re.compile(rf"isinstance\([^()]*\b({kinds})\b|signal\.pulsar_term|has_closed_form")
    root = Path(bn.__file__).parent
    found = {
        path.relative_to(root).parent.as_posix()
        for path in root.rglob("*.py")
        if asking.search(path.read_text("utf-8"))
    }
    assert {folder for folder in found if not folder.startswith("signals")} == {"inference/solve"}
