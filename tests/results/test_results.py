"""Each command and its function give the same result: in print, in files and in warnings."""

import copy
import html
import json
import re
import shlex
import warnings
from pathlib import Path

import astropy.units as u
import bilby
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from loaded_results import assert_loads_whole, keep
from matplotlib.figure import Figure
from mocpy import MOC

import bilby_nullstream as bn
from bilby_nullstream.analyses.reproduce import experiments
from bilby_nullstream.cli.main import main
from bilby_nullstream.report import page

pytestmark = [
    pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning"),
]
NOISE = bn.simulate_array(4, toas=40)
DOUBT = "a noise term was dropped"
WHERE = SkyCoord(30, -20, unit="deg")
SMALL = {"simulations": 3, "scrambles": 0, "nside": 4}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """A folder with data that carry a warning. Figures are made, but rendering them is slow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path: Path(path).touch())
    array = bn.inject(NOISE, bn.Source(1.0, 0.5, 2e-8, pulsar_term=False), snr=9)
    Path("list.csv").write_text("name,ra,dec,z,GW frequency (nHz)\nA,200,-10,0.02,8\n")
    bn.write_array(
        bn.PulsarArray(array.pulsars, notes=("a note",), warnings=(DOUBT,)), outdir="data"
    )


def data():
    return bn.read_array("data")


CALLS = {
    "localise data --paper-model --any-waveform --frequency-range 15nHz 25nHz "
    "--burst --nside 2": lambda: bn.localise(
        data(),
        any_waveform=True,
        frequency_range=[15, 25] * u.nHz,
        burst=True,
        nside=2,
        model="paper",
    ),
    "localise data --paper-model --frequency 20nHz --nside 4 "
    "--amplitude-prior log-uniform": lambda: bn.localise(
        data(), 20 * u.nHz, nside=4, prior="log-uniform", model="paper"
    ),
    "scan data --paper-model --frequency-range 19nHz 21nHz --simulations 3 "
    "--scrambles 0 --nside 4": lambda: bn.scan(data(), [19, 21] * u.nHz, model="paper", **SMALL),
    "validate data --paper-model --frequency 9nHz --seed 2": lambda: bn.validate(
        data(), 9 * u.nHz, seed=2, model="paper"
    ),
    "calibrate data --paper-model --injections 3 --nside 4 --workers 1": lambda: bn.calibrate(
        data(), 20 * u.nHz, injections=3, nside=4, model="paper"
    ),
    "targets data --list list.csv --earth-term --draws 50 --workers 1": lambda: bn.targets(
        data(), bn.read_targets("list.csv"), full_model=False, pulsar_term=False, draws=50
    ),
    "inspect data --frequency 5nHz": lambda: bn.inspect(data(), 5 * u.nHz),
    "fit-noise data --terms efac,equad --workers 1": lambda: bn.fit_noise(
        data(), terms=["efac", "equad"]
    ),
    "sample data --paper-model --frequency 20nHz --sampler-option nsamples=100": lambda: bn.sample(
        data(),
        bn.BinaryPriorDict(frequency=20 * u.nHz),
        outdir="python",
        nsamples=100,
        workers=1,
        model="paper",
    ),
    "demo --pulsars 4 --snr 2 --nside 4 --position 30 -20": lambda: bn.demo(
        pulsars=4, snr=2, nside=4, position=WHERE
    ),
    "simulate --pulsars 3 --rms-ns 50 --background -14.6 --pulsar-term --seed 4": lambda: (
        bn.simulate(pulsars=3, rms=50 * u.ns, background=-14.6, pulsar_term=True, seed=4)
    ),
    "simulate data --residuals new --amplitude 1e-14": lambda: bn.simulate(
        data(), residuals="new", amplitude=1e-14
    ),
    "forecast data --paper-model --frequency 8nHz --snr 5 --nside 1 --workers 1": lambda: (
        bn.forecast({"data": data()}, 8 * u.nHz, snr=5.0, nside=1, model="paper")
    ),
    "forecast data --paper-model --frequency 8nHz --position 30 -20 "
    "--new-rms-ns 90 --workers 1": lambda: bn.place_pulsar(
        bn.forecast({"data": data()}, 8e-9, position=WHERE, model="paper"),
        90 * u.ns,
        model="paper",
    ),
    "reproduce --quick --only orientation --workers 1": lambda: bn.reproduce(
        only="orientation", quick=True
    ),
}


def contents(path):
    """All that a file holds, but for the command that wrote it."""
    if path.name.endswith("_result.json"):
        return bilby.read_in_result(str(path)).posterior.to_dict("list")
    if path.suffix == ".json":
        return {**json.loads(path.read_text()), "command_line": None}
    if path.suffix == ".npz":
        return str(bn.load(path))
    if path.suffix == ".html":
        return re.sub("<pre>.*</pre>\n", "", path.read_text("utf-8")).replace(" ", "")
    if path.name.startswith("moc_"):
        return MOC.load(str(path)).to_string()
    if path.suffix == ".fits":
        skymap = bn.SkyMap.read(path)
        return skymap.density, skymap.log_bayes_factor, {**skymap.meta, "command": None}
    if path.suffix == ".ecsv":
        table = Table.read(path)
        return dict(table.columns), {**table.meta, "command_line": None}
    return path.read_bytes()


@pytest.mark.parametrize("command", CALLS)
def test_a_command_and_its_function_agree(command, capsys, monkeypatch):
    monkeypatch.setattr(experiments, "QUICK", experiments.Size(orientations=2))
    assert main([*shlex.split(command), "--outdir", "command"]) == 0
    printed = capsys.readouterr()
    with warnings.catch_warnings(record=True) as emitted:
        warnings.simplefilter("always")
        result = CALLS[command]()
    assert isinstance(result, bn.Result)
    assert getattr(bn, type(result).__name__) is type(result)

    drawn = {}
    monkeypatch.setattr(Figure, "savefig", lambda one, path: keep(one, path, drawn))
    written = result.save("python")
    assert_loads_whole(result, "python", drawn)
    names = {path.name for path in Path("command").glob("[!.]*")} - {"jobs.jsonl"}
    assert {path.name for path in written} == names
    assert names == {path.name for path in Path("python").glob("[!.]*")}
    for path in written:
        np.testing.assert_equal(contents(path), contents("command" / Path(path.name)), path.name)

    side = printed.err.splitlines()
    notes, doubts = ([x for x in side if x.startswith(kind)] for kind in ("note: ", "warning: "))
    findings = printed.out.partition("\nWrote ")[0].rstrip()
    assert str(result) == "\n".join([*notes, findings, *doubts])
    assert (DOUBT in result.warnings) == (" data " in command)
    ours = [one for one in emitted if one.category is bn.ResultWarning]
    assert tuple(str(one.message) for one in ours) == result.warnings
    assert {one.filename for one in ours} <= {__file__}
    assert isinstance(result.assumptions, tuple) and result.settings

    monkeypatch.setattr(page, "sky_views", lambda _: [])  # slow, and tested in a browser
    shown = html.unescape(re.sub("</?span>", "", result._page({}, {}, command)))
    for text in [command, *(text for _, text in result.rows()), *result.assumptions]:
        assert text in shown
    answer = shown.partition('id="answer"')[2].partition("</div>")[0]
    if " data " in command and not command.startswith("forecast"):
        is_new = "--residuals new" in command  # the folder's own pass for real data
        assert f"The data are {'simulated: ' * is_new}data (4 pulsars" in answer
        assert all(checksum in shown for checksum in result.settings["checksums"].values())
    if command.startswith("demo"):
        assert "No detection: there is no evidence for a binary at 20 nHz" in answer
        assert "found again" not in shown and "The data are simulated: 4 pulsars" in answer
    assert all(doubt[1:] in shown.partition("<main>")[0] for doubt in result.warnings)


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_a_full_disk_leaves_the_earlier_files_and_nothing_else(monkeypatch):
    bn.localise(data(), 2e-8, nside=4, model="paper").save("out")
    before = files("out")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", full)
    with pytest.raises(bn.InputError, match=r"^out: cannot be written: No space"):
        bn.localise(data(), 3e-8, nside=4, model="paper").save("out")
    monkeypatch.setattr(json, "dump", full)
    monkeypatch.setattr("dill.dump", full)
    with pytest.raises(bn.InputError, match=r"^out: cannot be written: No space"):
        bn.sample(data(), bn.BinaryPriorDict(frequency=2e-8), nsamples=50, model="paper")
    assert files("out") == before
    assert len(list(Path("out").iterdir())) == len(before)


def test_a_new_map_removes_the_old_maps_hosts_but_never_a_users_table():
    skymap = bn.localise(data(), 2e-8, nside=4, model="paper")
    Path("galaxies.csv").write_text("name,ra,dec\nA,57,28\nB,200,-10\n")
    bn.hosts(skymap, bn.read_catalogue("galaxies.csv")).save("out")
    skymap.save("out")
    assert not list(Path("out").glob("hosts.*"))
    Table.read("galaxies.csv").write("out/hosts.ecsv")
    skymap.save("out")
    assert Path("out/hosts.ecsv").exists()


def test_a_sample_is_still_bilbys_result():
    result = bn.sample(data(), bn.BinaryPriorDict(frequency=2e-8), nsamples=200, model="paper")
    assert isinstance(result, bilby.core.result.Result)
    result.save_to_file("again.json")
    assert bilby.read_in_result("out/again.json").posterior.equals(result.posterior)
    title = result.plot_corner(["amplitude", "psi"], save=False).axes[0].get_title()
    assert title.startswith(f"${{{result.posterior.amplitude.median() * 1e14:.2f}}}")
    assert title.endswith(r"\times 10^{-14}$")
    assert not hasattr(copy.copy(result), "summary")  # as bilby makes one to reweight


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: bn.localise(NOISE, 2e-8, prior="jeffreys", model="paper"),
            "'flat', 'log-uniform' or",
        ),
        (lambda: bn.localise(NOISE, 8 * u.yr, model="paper"), "frequency is in yr"),
        (lambda: bn.localise(NOISE, "8nHz", model="paper"), "must be one number"),
        (lambda: bn.localise(NOISE, [1e-8, 2e-8], model="paper"), "must be one number"),
        (lambda: bn.scan("epta_dr2", model="paper"), "give an array"),
        (lambda: bn.validate(NOISE, 2e-8, seed=1.5, model="paper"), "whole number"),
        (lambda: bn.FreeBackground(-14.6, (2, 7)), r"\(low, high\) for log10_amplitude"),
        (lambda: bn.simulate_array(red_noise=-14), "is a PowerLaw"),
        (
            lambda: bn.forecast(NOISE, 2e-8, position=1.0, model="paper"),
            r"\(ra, dec\) or one SkyCoord",
        ),
        (lambda: bn.simulate(NOISE, pulsars=5), "^pulsars= is for a random array"),
        (lambda: bn.read_array(NOISE, from_mjd=2, to_mjd=1), "^from_mjd="),
    ],
)
def test_a_wrong_argument_is_named(call, cause):
    with pytest.raises(bn.InputError, match=cause):
        call()


def test_arguments_in_their_other_forms():
    assert bn.simulate_array(3, background=-14.6).background == bn.Background(-14.6)
    assert bn.Source(90 * u.deg, 0, 8 * u.nHz, pulsar_term=False) == bn.Source(
        np.pi / 2, 0, 8e-9, pulsar_term=False
    )
    skymap = bn.localise(data(), 2e-8, nside=4, model="paper")
    assert skymap.crossmatch(WHERE.ra, WHERE.dec) == skymap.crossmatch(*np.radians([30, -20]))
    areas = [
        bn.forecast(NOISE, 2e-8, position=where, model="paper").table["area_90"][0]
        for where in (WHERE.galactic, np.radians([30, -20]), [30, -20] * u.deg)
    ]
    assert areas == pytest.approx([areas[0]] * 3)
    seeds = [bn.simulate(NOISE, seed=None).settings["seed"] for _ in range(2)]
    assert seeds[0] != seeds[1]
