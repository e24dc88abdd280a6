"""Several releases as one array: the likelihood, what is there twice, reading and saving."""

import shutil
from dataclasses import replace
from pathlib import Path

import cut_releases
import dense
import numpy as np
import pytest
from cut_releases import YEAR, part_of, releases
from partim_files import tempo2  # noqa: F401
from scipy import linalg

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.outliers import find_outliers
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.simulation.noise_draws import draw_noise

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")
FREQUENCY = 1.2e-8
SOURCE = bn.Source(1.0, 0.3, FREQUENCY, 1e-13, 0.4, 0.2, 1.0, pulsar_term=False)


def toas_in(array):
    return sum(len(pulsar.toas) for pulsar in array)


def changed(array, **changes):
    """Each field is a function of the pulsar."""
    pulsars = [replace(x, **{name: new(x) for name, new in changes.items()}) for x in array]
    return replace(array, pulsars=pulsars)


def dense_parts(arrays, background=None):
    """The TOAs, residuals and pulsar of each row, the covariance, and the timing models."""
    names = sorted({name for array in arrays for name in array.names})
    groups = [[one for array in arrays for one in array if one.name == name] for name in names]
    every = [(place, one) for place, group in enumerate(groups) for one in group]
    toas = np.concatenate([one.toas for _, one in every])
    owner = np.concatenate([np.full(len(one.toas), place) for place, one in every])
    covariance = linalg.block_diag(*map(cut_releases.covariance, groups))
    if background:
        sky, places = bn.PulsarArray([group[0] for group in groups], background), range(len(names))
        pairs = np.array([[dense.correlation(sky, a, b) for a in places] for b in places])
        shape = background.log10_amplitude, background.gamma, background.modes, np.ptp(toas)
        covariance += pairs[np.ix_(owner, owner)] * dense.power_law(toas, toas, *shape)
    designs = [one.design_matrix / np.linalg.norm(one.design_matrix, axis=0) for _, one in every]
    outside = linalg.block_diag(*(linalg.null_space(design.T) for design in designs))
    return toas, np.concatenate([one.residuals for _, one in every]), owner, covariance, outside


@pytest.mark.parametrize("background", [None, bn.Background(-14.4, 13 / 3, 6, "hd")])
def test_the_evidence_of_two_releases_is_the_dense_one(background):
    first, second = (bn.inject(one, SOURCE) for one in releases(1, 3, 40, alone=1))
    array = replace(bn.combine(first, second), background=background)
    assert (len(array), toas_in(array)) == (5, 320)
    toas, data, owner, covariance, outside = dense_parts([first, second], background)
    precision = outside @ np.linalg.solve(outside.T @ covariance @ outside, outside.T)
    phases = 2 * np.pi * FREQUENCY * (toas - array.reference_time)
    waves = [(owner == p) * wave(phases) for p in range(5) for wave in (np.sin, np.cos)]
    weighted = np.array(waves) @ precision
    x, y = (weighted @ data).reshape(-1, 2), weighted @ np.transpose(waves)
    prior = bn.AmplitudePrior.log_uniform()
    products = SinusoidInnerProducts(FREQUENCY, x, y)
    expected = EarthTermLikelihood(products, array.positions, prior).log_bayes_factor
    found = bn.localise(array, FREQUENCY, model="paper", prior=prior).log_bayes_factor
    assert expected > 5 and found == pytest.approx(expected, abs=0.1)
    weighting = InnerProduct(array)
    assert weighting.chi2 == pytest.approx(data @ precision @ data, rel=1e-6)
    assert weighting.inner(weighting.residuals, weighting.residuals) == pytest.approx(
        weighting.chi2
    )


def test_free_red_noise_is_shared_and_weighed_as_dense_matrices_do():
    arrays = releases(2, 3, 40)
    array = replace(bn.combine(*arrays), red_noise="free")
    toas, data, owner, covariance, outside = dense_parts(arrays)
    same, red = owner[:, None] == owner, cut_releases.RED
    covariance -= same * dense.power_law(toas, toas, red.log10_amplitude, red.gamma, 8, red.span)
    found, expected = [], []
    for amplitude in (-15.0, -13.3):
        law = bn.PowerLaw(amplitude, 3, 10, span=array.span)
        found.append(InnerProduct(array, red_noise=[law] * 3).log_noise_likelihood)
        total = covariance + same * dense.power_law(toas, toas, amplitude, 3, 10, array.span)
        total, left = outside.T @ total @ outside, outside.T @ data
        expected.append(-(left @ np.linalg.solve(total, left) + np.linalg.slogdet(total)[1]) / 2)
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-4)


def test_drawn_noise_has_one_red_noise_for_all_data_sets():
    arrays = releases(3, 1, 20)
    drawn = draw_noise(bn.combine(*arrays), np.random.default_rng(0), 20_000)[0]
    whitened = np.linalg.solve(np.linalg.cholesky(dense_parts(arrays)[3]), drawn)
    assert np.abs(np.cov(whitened) - np.eye(40)).max() < 0.05


def test_shared_red_noise_is_the_longest_data_sets_on_the_whole_span():
    def with_red(array, amplitude):
        return changed(array, noise=lambda _: bn.NoiseModel({}, (bn.PowerLaw(amplitude, 3, 10),)))

    short, long = releases(4, 1, spans=((0, 5), (4, 12)))
    [pulsar] = bn.combine(with_red(short, -13), with_red(long, -14))
    [law] = pulsar.noise.power_laws
    assert (law.log10_amplitude, law.span) == (-14, pulsar.span)
    assert law.modes == np.ceil(10 * pulsar.span / long.span)


def test_a_release_given_twice_counts_once(tmp_path):
    first, second = releases(5, 3)
    bn.write_array(first, tmp_path)
    for once, twice in [
        (first, bn.combine(first, first)),
        (bn.combine(first, second), bn.combine(first, second, first)),
        (bn.read_array(tmp_path), bn.read_array([tmp_path, tmp_path])),
    ]:
        assert fingerprint(once) == fingerprint(twice)
        assert any("180 TOAs of" in note and "counted once" in note for note in twice.notes)
    found = (bn.localise(x, FREQUENCY, model="paper").log_bayes_factor for x in (once, twice))
    assert len(set(found)) == 1


@pytest.mark.parametrize("simulated", [False, True])
def test_the_same_toas_are_known_after_another_reduction(simulated):
    whole = replace(releases(6, 3, 120)[0], simulated=simulated)
    early, late = (part_of(whole, rows) for rows in (np.arange(120) < 90, np.arange(120) >= 50))
    late = changed(
        late,
        toas=lambda x: x.toas + 17.0,
        radio_frequencies=lambda x: x.radio_frequencies * (1 + 1e-4 * np.sin(x.toas)),
        residuals=lambda x: x.residuals + 1e-7 * (x.toas - x.toas[0]) / YEAR,
        errors=lambda x: x.errors * 1.1,
    )
    assert toas_in(bn.combine(late, early)) == toas_in(whole)


def test_the_same_observations_in_other_channels_count_once():
    whole = releases(6, 3, 120)[0]
    early, late = (part_of(whole, rows) for rows in (np.arange(120) < 90, np.arange(120) >= 50))
    late = changed(
        late,
        toas=lambda x: x.toas + 300.0,
        radio_frequencies=lambda x: x.radio_frequencies * 1.03,
        errors=lambda x: x.errors * 2,
    )
    array = bn.combine(late, early)
    assert toas_in(array) == toas_in(whole) and not array.warnings
    assert "cut otherwise" in " ".join(array.notes)


def test_two_telescopes_are_not_taken_for_one():
    first, rng = releases(7, 3)[0], np.random.default_rng(0)
    other = changed(first, residuals=lambda x: rng.normal(0, x.errors))
    # At the same instants: of a simulation, even with the same errors.
    assert toas_in(bn.combine(*(replace(x, simulated=True) for x in (first, other)))) == 360
    other = changed(other, errors=lambda x: x.errors * rng.uniform(0.9, 1.1, 60))
    at_once = bn.combine(first, other)
    assert toas_in(at_once) == 360 and "same observations" in " ".join(at_once.warnings)
    same_day = bn.combine(first, changed(other, toas=lambda x: x.toas + 3 * 3600))
    assert toas_in(same_day) == 360 and not same_day.warnings


def test_names_ephemerides_and_what_cannot_be_joined():
    first, second = releases(8, 1)
    named = changed(first, name=lambda _: "B1855+09"), changed(second, name=lambda _: "J1857+0943")
    assert bn.combine(*named).names == ["J1857+0943"]
    unknown = bn.combine(first, changed(second, ephemeris=lambda _: ""), names=["a", "b"])
    assert "ephemeris of b is not known" in unknown.warnings[0]
    for other, cause in [
        (changed(second, ephemeris=lambda _: "DE421"), "DE440 in release 1, DE421 in release 2"),
        (changed(second, dec=lambda x: x.dec - np.sign(x.dec)), "over a degree apart"),
        (replace(second, noise_draws=[[bn.NoiseModel()]]), "noise samples"),
    ]:
        with pytest.raises(bn.InputError, match=cause):
            bn.combine(first, other)
    [pulsar] = array = bn.combine(first, second)
    with pytest.raises(bn.InputError, match="share only red noise"):
        replace(pulsar, noise=first.pulsars[0].noise)
    with pytest.raises(bn.InputError, match="one release at a time"):
        bn.fit_noise(array)


def test_an_outlier_is_found_at_its_row_of_the_joined_pulsar():
    array = bn.combine(*releases(9, 1))
    array = array.with_residuals([array.pulsars[0].residuals + 1e-5 * (np.arange(120) == 95)])
    assert find_outliers(array)["P00"].rows.tolist() == [95]


@pytest.fixture
def folders(tmp_path):
    for name, array in zip("ab", releases(10, 3, alone=1), strict=True):
        bn.write_array(replace(array, notes=(f"made as {name}",)), tmp_path / name)
    return [tmp_path / "a", tmp_path / "b"]


def test_a_combined_array_is_saved_and_read_whole(folders, tmp_path):
    array = bn.read_array(folders)
    assert array.releases == ["a", "b"] and "b: made as b" in array.notes
    assert fingerprint(array) == fingerprint(bn.read_array(folders[::-1]))
    files = bn.write_array(array, tmp_path / "both")
    for given in (tmp_path / "both", files, array, [tmp_path / "both", folders[0]]):
        again = bn.read_array(given)
        assert fingerprint(again) == fingerprint(array) and set(again.notes) >= set(array.notes)
    assert fingerprint(bn.split_releases(array)["a"]) == fingerprint(bn.read_array(folders[0]))


def test_the_released_format_of_a_combined_array_opens():
    [pulsar] = array = bn.read_array(Path(__file__).parents[1] / "released/4/array")
    assert array.releases == ["a", "b"] and pulsar.noise.power_laws == (cut_releases.RED,)
    assert [one.design_matrix.shape for one in pulsar.data_sets] == [(20, 4), (20, 5)]


def test_pulsars_dates_and_distances_are_chosen_across_releases(folders):
    assert bn.read_array(folders, exclude="P04").names == ["P00", "P01", "P02", "P03"]
    assert bn.read_array(folders, include="P04").releases == [""]
    late = bn.read_array(folders, from_mjd=(cut_releases.START + 9.1 * YEAR) / 86400)
    assert len(late) == 4 and any("a was left out" in note for note in late.notes)
    assert bn.read_array(folders, distances={"P04": (2, 0.1)}).pulsars[4].distance == (2, 0.1)
    with pytest.raises(bn.InputError, match="no such pulsar"):
        bn.read_array(folders, exclude="P99")
    with pytest.raises(bn.InputError, match="is for one release"):
        bn.read_array(folders, {"P00_efac": 2})


def test_folders_that_share_no_pulsar_are_one_release(tmp_path):
    array = releases(11, 4)[0]
    for name, pulsars in zip("ab", (array.pulsars[:2], array.pulsars[2:]), strict=True):
        bn.write_array(replace(array, pulsars=pulsars), tmp_path / name)
    assert bn.read_array([tmp_path / "a", tmp_path / "b"], {"P00_efac": 2}).releases == [""]


def test_the_command_line_joins_folders(folders, tmp_path, capsys):
    main(["inspect", *map(str, folders), "--outdir", str(tmp_path / "out")])
    assert "P00 (b)" in capsys.readouterr().out
    assert (tmp_path / "out/agreement.ecsv").is_file()


@pytest.mark.usefixtures("tempo2")
def test_par_files_are_given_one_ephemeris_or_refused(tmp_path):
    sample = Path(__file__).parents[1] / "par_and_tim/telescope-split"
    for part, ephemeris in [("ao", "DE421"), ("gbt", "DE440")]:
        (tmp_path / part).mkdir()
        lines = (sample / f"J1234-3210{part}_fit.nb.par").read_text().splitlines()
        lines = [line for line in lines if not line.startswith(("PSR", "EPHEM"))]
        par = "\n".join(["PSRJ J1234-3210", f"EPHEM {ephemeris}", *lines, ""])
        (tmp_path / part / "one.par").write_text(par)
        shutil.copy(sample / f"J1234-3210{part}_fit.nb.tim", tmp_path / part / "one.tim")
    folders = [tmp_path / "ao", tmp_path / "gbt"]
    with pytest.raises(bn.InputError, match="DE421 in ao, DE440 in gbt"):
        bn.read_array(folders, timing_package="tempo2")
    [pulsar] = bn.read_array(folders, timing_package="tempo2", ephemeris="DE440")
    assert [one.ephemeris for one in pulsar.data_sets] == ["DE440", "DE440"]


def test_known_releases_bring_their_noise_and_ephemeris(data_folder, tmp_path):
    (tmp_path / "ng15").symlink_to(data_folder / "ng15")
    (tmp_path / "bare").mkdir()
    files = sorted((data_folder / "ng15_60").glob("*.hdf5"), key=lambda path: path.stat().st_size)
    for path in files[:34]:
        (tmp_path / "bare" / path.name).symlink_to(path)
    array = bn.read_array([data_folder / "epta_dr2", tmp_path / "bare"], include="J1751-2857")
    data_sets = array.pulsars[0].data_sets
    assert array.releases == ["epta-dr2", "ng15"] and array.background
    assert all(one.noise.white and one.ephemeris == "DE440" for one in data_sets)
    assert [len(one.toas) for one in data_sets] == [305, 2025]
