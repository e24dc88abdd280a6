"""Files that a release wrote must open, whole, in every later one.

``released/`` has a folder for each version of the formats. Never rewrite those files: when a format
changes, add a folder. All their data are simulated. In ``2/``, the draws and the search's journal
are cut to their first lines.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from noisy_pulsars import EVERY_TERM

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.io.outputs.source_draws import read_draws
from bilby_nullstream.io.outputs.summary_json import write_json
from bilby_nullstream.io.prior_file import read_priors
from bilby_nullstream.jobs.journal import Journal

VERSION_1 = Path(__file__).parents[1] / "released" / "1"
VERSION_2 = VERSION_1.with_name("2")


def pulsar_with_every_field(name, ra):
    steps = np.arange(8.0)
    noise = bn.NoiseModel(
        {"low": bn.WhiteNoise(1.1, t2equad=2e-8, ecorr=3e-8), "high": bn.WhiteNoise(tnequad=4e-8)},
        (bn.PowerLaw(-14.5, 3.0, modes=2), bn.PowerLaw(-13.5, 2.0, 3, 2.0, span=3e8)),
        (bn.Dip(1e-6, 4.7e9, 5e6),),
        (bn.BasisNoise("band", (steps % 3)[:, None], np.array([1e-14])),),
    )
    return bn.Pulsar(
        name,
        ra,
        0.25,
        toas=4.6e9 + 3e7 * steps,
        residuals=1e-7 * (steps - 3),
        errors=1e-7 * (steps + 1),
        radio_frequencies=np.tile([800.0, 1400.0], 4),
        backends=np.tile(["low", "high"], 4),
        design_matrix=np.vander(steps, 2),
        noise=noise,
        distance=(1.5, 0.25),
    )


def test_feather_files():
    array = bn.read_array(VERSION_1 / "array")
    assert (array.simulated, array.reference_time) == (True, 4.65e9)
    assert "kept with the array" in array.notes
    assert len(array) == 3
    for ra, found in enumerate(array):
        expected = pulsar_with_every_field("ABC"[ra], float(ra))
        np.testing.assert_equal({**vars(found), "noise": 0}, {**vars(expected), "noise": 0})
        assert replace(found.noise, extra=()) == replace(expected.noise, extra=())
        np.testing.assert_equal(*([vars(x) for x in p.noise.extra] for p in (found, expected)))


@pytest.mark.parametrize(("name", "uniq"), [("flat", range(4, 16)), ("adaptive", range(5, 20))])
def test_sky_maps(name, uniq):
    skymap = bn.SkyMap.read(VERSION_1 / f"{name}.fits")
    np.testing.assert_array_equal(skymap.uniq, uniq)
    np.testing.assert_allclose(skymap.density / skymap.density[0], np.divide(uniq, uniq[0]))
    assert skymap.log_bayes_factor == 2.5
    assert skymap.meta == {"frequency": 4.5e-9, "command": "localise 'my data'"}


@pytest.mark.parametrize(("name", "is_prior"), [("localised", False), ("prior_distance", True)])
def test_sky_maps_with_distances(name, is_prior, tmp_path):
    written, header = fits.getdata(path := VERSION_2 / name / "skymap.fits", header=True)
    skymap = bn.SkyMap.read(path)
    np.testing.assert_allclose(skymap.density * 4 * np.pi / len(skymap), written["PROB"])
    for layer, column in zip(skymap.distance, ("DISTMU", "DISTSIGMA", "DISTNORM"), strict=True):
        np.testing.assert_array_equal(layer, written[column])
    assert skymap.log_bayes_factor == header["LOGBSN"]
    assert skymap.meta == json.loads(header["META"])
    assert skymap.meta["distance_from_prior"] is header["DISTPRIO"] is is_prior
    skymap.write(tmp_path / "again.fits")
    again = bn.SkyMap.read(tmp_path / "again.fits")
    np.testing.assert_equal([again.distance, again.meta], [skymap.distance, skymap.meta])


def test_draws_with_pulsar_terms():
    written = Table.read(VERSION_2 / "localised/draws.ecsv")
    draws = read_draws(VERSION_2 / "localised", written.meta["command_line"])
    np.testing.assert_equal(dict(draws.columns), {name: written[name] for name in written.colnames})
    assert draws["luminosity_distance"][0] == 208.6293777492631


def test_hosts_ranks_a_released_folder_as_the_release_did(tmp_path):
    folder = shutil.copytree(VERSION_2 / "localised", tmp_path / "out")
    assert (
        main(["hosts", str(folder), str(VERSION_2 / "galaxies.csv"), "--outdir", str(folder)]) == 0
    )
    old, new = (Table.read(place / "hosts.ecsv") for place in (VERSION_2 / "localised", folder))
    assert list(new["name"]) == list(old["name"]) == ["A", "B", "D", "C"]
    for column in old.colnames[1:]:
        np.testing.assert_allclose(new[column], old[column], rtol=1e-6, err_msg=column)
    assert new.meta["unlisted_probability"] == pytest.approx(old.meta["unlisted_probability"])
    assert (folder / "hosts.png").exists()
    for name in ("skymap.fits", "draws.ecsv", "summary.json"):
        assert (folder / name).read_bytes() == (VERSION_2 / "localised" / name).read_bytes()


def test_draws():
    draws = read_draws(VERSION_1, "localise 'my data'")
    expected = {
        "ra": [1.0, 2.0],
        "dec": [-0.5, 0.5],
        "frequency": [4e-9, 5e-9],
        "amplitude": [1e-15, 1e-14],
        "prior": [1.0, 10.0],
        "chirp_mass": [1e9, 2e9],
    }
    assert {name: values.tolist() for name, values in draws.columns.items()} == expected


def test_journal(tmp_path):
    journal = Journal(shutil.copy(VERSION_1 / "journal.jsonl", tmp_path), {"seed": 3})
    journal.close()
    assert journal.results == {0: {"area": 1.5}, 2: [1, 2]}


CAMPAIGNS = {
    "calibrate": lambda array, **more: bn.calibrate(
        array, 2e-8, injections=11, snr=10, nside=4, model="paper", **more
    ),
    "forecast": lambda array, **more: bn.forecast(
        array, 2e-8, snr=12, nside=1, draws=1, model="paper", **more
    ),
}


@pytest.mark.parametrize("name", CAMPAIGNS)
def test_a_campaign_that_the_release_began_resumes(name, tmp_path):
    """Each journal is the release's own, for this array and call, less its last job."""
    array, begun = bn.read_array(VERSION_1 / "array"), VERSION_1 / f"{name}.jsonl"
    resumed = CAMPAIGNS[name](array, journal=(journal := shutil.copy(begun, tmp_path))).table
    assert Path(journal).read_bytes().splitlines()[:-1] == begun.read_bytes().splitlines()
    fresh = CAMPAIGNS[name](array).table
    for column in set(fresh.colnames) - {"array"}:
        np.testing.assert_allclose(resumed[column], fresh[column], rtol=1e-6, err_msg=column)


def test_a_calibration_of_the_full_model_resumes(tmp_path):
    """The release did not mend the noise. Only the last job is run again."""
    *kept, last = (VERSION_2 / "calibrate.jsonl").read_text("utf-8").splitlines(keepends=True)
    (journal := tmp_path / "jobs.jsonl").write_text("".join(kept), "utf-8")
    array, model = bn.read_array(VERSION_2 / "simulated"), bn.ModelChoice(mend_noise=False)
    table = bn.calibrate(array, 2e-8, injections=2, model=model, seed=1, journal=journal).table
    (first,), (second,) = (json.loads(line)["result"] for line in (kept[1], last))
    assert dict(table[0]) == first
    for name in ("ra", "dec", "amplitude", "chirp_mass", "snr"):
        assert table[name][1] == pytest.approx(second[name], rel=1e-6, abs=0), name
    assert table["log_bayes_factor"][1] == pytest.approx(second["log_bayes_factor"], abs=1)


SEARCHES = {
    "scan": lambda array, **more: bn.scan(
        array, (19e-9, 21e-9), pulsar_term=True, limits=False, **more
    ),
    "targets": lambda array, **more: bn.targets(
        array, [bn.Target("C", 3.5, -0.2, distance=50, redshift=0.011, frequency=12e-9)], **more
    ),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_that_the_release_began_is_refused(name, tmp_path):
    """Its jobs are known only by their numbers, and hold the draws of another sampler."""
    journal = Path(shutil.copy(begun := VERSION_2 / f"{name}_jobs.jsonl", tmp_path))
    array = bn.read_array(VERSION_2 / "simulated")
    with pytest.raises(bn.InputError, match=f"{journal.name}: .*version of its jobs.* afresh"):
        SEARCHES[name](array, model="paper", draws=50, seed=1, journal=journal)
    assert journal.read_bytes() == begun.read_bytes()


def test_a_fingerprint_sees_every_kind_of_noise():
    array = bn.read_array(VERSION_1 / "array")
    first, band, by_flag = array.pulsars[0], bn.Selection(band=(0, 900)), bn.Selection("x", "B")
    law, dip, white = first.noise.power_laws[0], first.noise.dips[0], bn.WhiteNoise(2.0)

    def changed(marks="xy", drawn=None, **terms):
        flags = {"B": np.tile(list(marks), 4)}
        pulsars = [replace(first, noise=replace(first.noise, **terms), flags=flags)]
        return replace(array, pulsars=pulsars, noise_draws=[[drawn]] if drawn else ())

    assert fingerprint(changed()) == fingerprint(replace(array, pulsars=[first], notes=("other",)))
    drawn = bn.NoiseModel(selected_white={by_flag: white})
    laws = [
        {"selection": band},
        {"label": "hf"},
        {"solar_wind": True},
        {"frequencies": (1e-9, 3e-9)},
    ]
    different = [
        changed(),
        replace(changed(), red_noise="free"),
        changed(delays=(bn.SolarWind(1.0),)),
        *(changed(dips=(replace(dip, **one),)) for one in [{"rise": 1e5}, {"selection": band}]),
        *(changed(power_laws=(replace(law, **one),)) for one in [{}, *laws]),
        *(changed(marks, selected_white={by_flag: white}) for marks in ("xy", "yx")),
        *(changed(marks, drawn) for marks in ("xy", "yx")),
    ]
    assert len(set(map(fingerprint, different))) == len(different)


def test_feather_files_with_selections_and_warnings():
    array = bn.read_array(VERSION_2 / "array")
    assert array.pulsars[0].noise == EVERY_TERM
    assert set(array.pulsars[0].flags["j"]) == {"", "x", "y x", "xy"}
    assert "kept with the array" in array.warnings


def test_a_simulation_is_the_array_that_the_release_hashed():
    array = bn.read_array(VERSION_2 / "simulated")
    assert fingerprint(array) == "e64106b50366bd04"
    assert array.notes == ("a simulated source of SNR 12 was added",)
    assert array.pulsars[0].distance == (1.2080205968983553, 0.24160411937967108)


def test_a_fitted_noise_dictionary():
    """It is of EVERY_TERM, with the EFACs and the red noise fitted again."""
    (pulsar,) = bn.read_array(VERSION_2 / "array")
    array = bn.read_array(replace(pulsar, noise=bn.NoiseModel()), VERSION_2 / "noise.json")
    noise = array.pulsars[0].noise
    red = bn.PowerLaw(-12.803790742666596, 2.4806018346769765, 4, span=322214604.2722168)
    laws = (*EVERY_TERM.power_laws[1:], red)
    assert replace(noise, white={}) == replace(EVERY_TERM, white={}, power_laws=laws)
    for backend, efac in [("A", 2.356153997203075), ("B", 3.5728588421955765)]:
        expected = vars(replace(EVERY_TERM.white[backend], efac=efac))
        assert vars(noise.white[backend]) == pytest.approx(expected, rel=1e-12, abs=0)
    assert not array.warnings


def test_feather_files_with_kinds_topics_and_mending():
    array = bn.read_array(VERSION_1.with_name("3") / "array")
    assert array.pulsars[0].distance == (1.5, 0.25) and array.pulsars[0].distance.kind == "PX"
    assert array.topics["kept with the noise"] == "noise"
    mending = array.mending
    assert (mending.fitted, mending.outliers) == (("A",), {"A": 2})
    assert (mending.conventions, mending.stated) == ({"equad_convention": "tn"}, {"dm_convention"})


def is_of_the_written_samples(skymap, folder):
    written = json.loads((folder / "nullstream_result.json").read_text("utf-8"))
    ra, dec = (np.array(written["posterior"]["content"][name]) for name in ("ra", "dec"))
    expected = bn.SkyMap.from_samples(ra, dec)
    return np.allclose(skymap.density_at(ra, dec), expected.density_at(ra, dec), rtol=1e-9)


def test_a_bilby_result():
    import bilby

    result = bilby.read_in_result(str(VERSION_1 / "nullstream_result.json"))
    assert isinstance(result.priors, bn.BinaryPriorDict)
    assert result.priors == bn.BinaryPriorDict(frequency=2e-8)
    assert (len(result.posterior), result.posterior.ra[0]) == (60, 5.360374286741362)
    skymap = bn.SkyMap.from_result(result)
    assert skymap.log_bayes_factor == 69.72580891926096
    assert is_of_the_written_samples(skymap, VERSION_1)


def test_a_reweighted_bilby_result():
    import bilby

    result = bilby.read_in_result(str(path := VERSION_2 / "nullstream_result.json"))
    written = json.loads(path.read_text("utf-8"))
    assert result.posterior.to_dict("list") == written["posterior"]["content"]
    assert result.priors["chirp_mass"].maximum == 2e10
    assert result.meta_data["reweighting"] == written["meta_data"]["reweighting"]
    skymap = bn.SkyMap.from_result(result)
    assert skymap.log_bayes_factor == 21.662383326121027
    assert is_of_the_written_samples(skymap, VERSION_2)
    assert skymap.distance is not None


def test_prior_files():
    import bilby

    masses = bilby.prior.LogUniform(1e8, 1e10)
    expected = bn.BinaryPriorDict(
        frequency=(1e-8, 3e-8), amplitude="log-uniform", chirp_mass=masses
    )
    path = VERSION_2 / "binary.prior"
    assert read_priors(path, list(expected)) == dict(expected)
    assert bn.BinaryPriorDict(filename=str(path)) == expected
    assert bn.BinaryPriorDict.from_json(str(VERSION_2 / "binary_prior.json")) == expected


def test_todays_summary_holds_all_that_the_released_one_did(tmp_path):
    old = json.loads((VERSION_1 / "summary.json").read_text("utf-8"))
    array = bn.simulate(pulsars=4, toas=30, snr=12, pulsar_term=False).array
    with pytest.warns(bn.ResultWarning, match="only 60 distinct samples"):
        result = bn.sample(
            array, bn.BinaryPriorDict(frequency=2e-8), outdir=tmp_path, nsamples=60, model="paper"
        )
    write_json(result.records()["summary"], tmp_path / "summary.json", old["command_line"])
    new = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    for before, now in [(old, new), *((old[part], new[part]) for part in ("settings", "details"))]:
        assert {key: type(now.get(key)) for key in before} == {
            key: type(value) for key, value in before.items()
        }
    assert new["log_bayes_factor"] == pytest.approx(old["log_bayes_factor"], abs=0.15)
    assert new["two_fe"] == pytest.approx(old["two_fe"], abs=0.1)


def test_a_saved_search_of_version_1_loads_whole():
    found = bn.load(VERSION_1.with_name("5") / "scan")
    assert len(found.simulations.trials) == 5
    assert found.log_bayes_factor == pytest.approx(-0.5604, abs=1e-4)
    assert found.limits.best["h_limit"] == pytest.approx(7.572e-15, rel=1e-3, abs=0)
    assert {"spectrum", "limits", "skymap"} <= set(found.figures())
