import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream import InputError, SkyMap
from bilby_nullstream._drawing import headline_of
from bilby_nullstream.physics.antenna import random_directions, sky_angles, unit_vector
from bilby_nullstream.physics.constants import SQUARE_DEGREES_PER_STERADIAN as DEG2
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.panels import AllSky, CloseUp

seeds = st.integers(0, 2**32)


def ragged_map(seed):
    """Random densities on shuffled pixels of orders 0 to 4."""
    rng = np.random.default_rng(seed)
    uniq = pixels.whole_sky(0)
    for _ in range(4):
        uniq = rng.permutation(uniq)
        uniq = np.concatenate([pixels.children(uniq[:5]), uniq[5:]])
    return SkyMap(uniq, rng.exponential(size=len(uniq)) ** 3)


def concentration(area):
    """Of the von Mises-Fisher distribution whose 90% region has this area in deg²."""
    return 2 * np.pi * np.log(10) * DEG2 / area


def blob_map(area, ra=1.0, dec=0.4, **kwargs):
    def log_density(uniq):
        nearness = unit_vector(*pixels.centres(uniq)) @ unit_vector(ra, dec)
        return concentration(area) * (nearness - 1)

    uniq = pixels.whole_sky(3)
    while pixels.areas(uniq).min() * DEG2 > area / 3000:
        uniq = uniq[np.argsort(-log_density(uniq))]
        uniq = np.concatenate([pixels.children(uniq[:3000]), uniq[3000:]])
    return SkyMap(uniq, np.exp(log_density(uniq)), **kwargs)


def blob_samples(area, count, ra=1.0, dec=0.4, seed=1):
    blob = stats.vonmises_fisher(unit_vector(ra, dec), concentration(area))
    return np.array(sky_angles(blob.rvs(count, random_state=seed)))


@pytest.mark.parametrize("area", [1e-5, 1.0, 3000.0])
def test_areas_are_those_of_a_known_distribution(area):
    skymap = blob_map(area)
    assert skymap.credible_area(0.9) == pytest.approx(area, rel=5e-3)
    assert skymap.credible_area(0.5) == pytest.approx(area * np.log10(2), rel=5e-3)
    assert skymap.peak == pytest.approx((1.0, 0.4), abs=0.03 * np.sqrt(area / DEG2))


def test_area_is_linear_in_the_sorted_cumulative_sum():
    skymap = SkyMap.from_flat([0, 1, 3, 0, 6, 0, 0, 0, 0, 0, 0, 0])
    in_pixels = skymap.credible_area(np.array([0, 0.3, 0.75, 0.95, 1])) / (np.pi / 3 * DEG2)
    assert in_pixels == pytest.approx([0, 0.5, 1.5, 2.5, 3])
    assert skymap.credible_levels[[4, 2, 1, 0]] == pytest.approx([0.6, 0.9, 1, 1])


@given(seeds)
def test_a_multi_order_map_behaves_as_its_flat_form(seed):
    skymap = ragged_map(seed)
    fine = skymap.to_flat(16)
    flat = SkyMap.from_flat(skymap.to_flat(16, nest=False), nest=False)
    assert flat.credible_area(0.7) == pytest.approx(skymap.credible_area(0.7))
    assert skymap.to_flat(2) == pytest.approx(fine.reshape(48, -1).sum(axis=1))
    ra, dec = random_directions(20, np.random.default_rng(seed))
    here = fine[hp.ang2pix(16, np.pi / 2 - dec, ra, nest=True)]
    searched = fine >= here[:, None] * (1 - 1e-12)
    for found in (skymap.crossmatch(ra, dec), flat.crossmatch(ra, dec)):
        assert found.searched_probability == pytest.approx(searched @ fine)
        assert found.searched_area == pytest.approx(searched.mean(axis=1) * 4 * np.pi * DEG2)
        assert found.density == pytest.approx(here / hp.nside2pixarea(16))


def test_draws_are_continuous_and_follow_the_map():
    skymap = ragged_map(3)
    ra, dec = skymap.draw(40_000, seed=1)
    counts = np.bincount(hp.ang2pix(4, np.pi / 2 - dec, ra, nest=True), minlength=192)
    expected = 40_000 * skymap.to_flat(4)
    assert stats.chi2.sf(((counts - expected) ** 2 / expected)[expected > 5].sum(), 191) > 1e-3
    assert len(np.unique(ra)) > 39_990


@pytest.mark.parametrize(
    "make",
    [
        lambda: SkyMap(np.arange(4, 15), np.ones(11)),
        lambda: SkyMap([*range(4, 15), 14], np.ones(12)),
        lambda: SkyMap([*range(4, 15), 16, 17, 18, 19], np.ones(15)),
        lambda: SkyMap(np.arange(12), np.ones(12)),
        lambda: SkyMap.from_flat(np.ones(13)),
        lambda: SkyMap.from_flat([]),
        lambda: SkyMap.from_flat(np.zeros(12)),
        lambda: SkyMap.from_flat([np.nan] + [1] * 11),
        lambda: SkyMap.from_flat([-1] + [1] * 11),
        lambda: ragged_map(0).credible_area(90),
        lambda: ragged_map(0).crossmatch(120.0, 30.0),
        lambda: ragged_map(0).to_flat(3),
        lambda: SkyMap.from_samples(np.ones(100), np.ones(100)),
    ],
)
def test_nonsense_is_refused(make):
    with pytest.raises(InputError):
        make()


@given(st.text(max_size=200) | st.text("' &\\a", min_size=60, max_size=200), st.booleans())
def test_files_keep_the_map_and_any_text(tmp_path_factory, text, flat):
    path = tmp_path_factory.getbasetemp() / "round trip.fits"
    skymap = SkyMap.from_flat(np.arange(48)) if flat else ragged_map(1)
    skymap.log_bayes_factor = -2.5
    skymap.meta = {"command": text, "frequency": 4.5e-9, text: [1, 2]}
    skymap.write(path)
    again = SkyMap.read(path)
    assert (again.meta, again.log_bayes_factor) == (skymap.meta, -2.5)
    assert np.array_equal(again.uniq, skymap.uniq)
    assert again.density == pytest.approx(skymap.density)
    assert fits.getval(path, "ORDERING", 1) == ("NESTED" if flat else "NUNIQ")


@given(seeds)
def test_a_multi_order_map_is_read_back_to_the_last_digit(tmp_path_factory, seed):
    path, skymap = tmp_path_factory.getbasetemp() / "exact.fits", ragged_map(seed)
    skymap.write(path)
    assert np.array_equal(SkyMap.read(path).density, skymap.density)


@pytest.mark.parametrize("options", [{}, {"nest": True}, {"partial": True}])
def test_healpy_and_we_read_each_other(tmp_path, options):
    skymap = blob_map(3000)
    values = skymap.to_flat(32, nest=options.get("nest", False))
    values[values < 1e-12] = hp.UNSEEN
    hp.write_map(tmp_path / "theirs.fits.gz", values, dtype=np.float32, **options)
    read = SkyMap.read(tmp_path / "theirs.fits.gz")
    assert read.probability == pytest.approx(skymap.to_flat(32), rel=1e-6, abs=1e-11)
    read.write(tmp_path / "ours.fits")
    assert hp.read_map(tmp_path / "ours.fits") == pytest.approx(read.to_flat(32, nest=False))


def test_a_file_in_the_style_of_ligo_skymap_is_read(tmp_path):
    skymap = blob_map(50)
    header = {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "COORDSYS": "C", "INDXSCHM": "EXPLICIT"}
    header |= {"MOCORDER": skymap.max_order, "CREATOR": "BAYESTAR", "LOGBSN": 31.5}
    columns = {"UNIQ": skymap.uniq, "PROBDENSITY": skymap.density, "DISTMU": skymap.density + 1}
    Table(columns, meta=header, units={"PROBDENSITY": "sr-1"}).write(tmp_path / "bayestar.fits")
    read = SkyMap.read(tmp_path / "bayestar.fits")
    assert read.credible_area(0.9) == pytest.approx(50, rel=5e-3)
    assert read.log_bayes_factor == 31.5


@pytest.mark.parametrize("fault", ["missing", "empty", "text", "cut", "cut gzip", "G", "newer"])
def test_a_bad_file_is_named(tmp_path, fault):
    path = tmp_path / "bad.fits"
    blob_map(50).write(path)
    whole = path.read_bytes()
    contents = {"empty": b"", "text": b"a,b\n", "cut": whole[:20000]}
    contents["cut gzip"] = gzip.compress(whole)[:9000]
    if fault in contents:
        path.write_bytes(contents[fault])
    elif fault == "missing":
        path.unlink()
    else:
        keyword, value = ("COORDSYS", "G") if fault == "G" else ("FMTVERS", 2)
        fits.setval(path, keyword, value=value, ext=1)
    with pytest.raises(InputError, match=r"bad\.fits: cannot be read"):
        SkyMap.read(path)


@given(st.floats(0.01, 6.27), st.floats(-1.5, 1.5))
def test_projections_invert_and_put_east_on_the_left(ra, dec):
    figure = Figure()
    for panel in (AllSky(figure.add_subplot()), CloseUp(figure.add_subplot(), ra, dec + 0.01, 0.1)):
        x, y = panel.project(ra, dec)
        assert unit_vector(*panel.directions(x, y)) == pytest.approx(unit_vector(ra, dec), abs=1e-4)
        assert panel.project(ra + 1e-3, dec)[0] < x


@pytest.mark.parametrize(("area", "dec", "panels"), [(9000, 0.4, 1), (0.01, 0.4, 2), (99, 1.57, 2)])
def test_the_figure_has_a_close_up_of_a_small_region(tmp_path, area, dec, panels):
    skymap = blob_map(area, dec=dec, log_bayes_factor=3.0, meta={"frequency": 1e-8})
    figure = skymap.plot(pulsars=np.eye(3), source=(1.0, dec))
    figure.savefig(tmp_path / "map.png")
    skies = [axes for axes in figure.axes if axes.get_xlabel() == "Right ascension"]
    assert len(skies) == panels
    assert skies[-1].images[0].get_array().max() == pytest.approx(np.log(10) / area, rel=0.03)


def test_a_uniform_map_can_be_drawn(tmp_path):
    figure = SkyMap.from_flat(np.ones(12)).plot()
    figure.savefig(tmp_path / "map.png")
    assert "90%: 37,128 deg²" in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(
    ("area", "ra", "dec"), [(1e-3, 1, 0.4), (1, 0, 0), (1, 2, 1.57), (100, 3, -1), (10_000, 6, 1.2)]
)
def test_samples_give_true_areas(area, ra, dec):
    skymap = SkyMap.from_samples(*blob_samples(area, 4000, ra, dec))
    assert skymap.credible_area(0.9) == pytest.approx(area, rel=0.06)


def test_samples_keep_modes_of_different_sizes_apart():
    wide, tight = blob_samples(3000, 3700), blob_samples(1, 300, ra=4.0, dec=-0.5)
    samples = np.hstack([wide, tight])
    skymap = SkyMap.from_samples(*np.repeat(samples, 3, axis=1))  # as a chain repeats itself
    near = unit_vector(*skymap.pixel_centres) @ unit_vector(4.0, -0.5) > np.cos(np.radians(1.5))
    assert skymap.probability[near].sum() == pytest.approx(0.075, abs=0.003)
    assert skymap.credible_area(0.9) == pytest.approx(3000 * np.log10(9.25), rel=0.06)
    between = sky_angles(unit_vector(1.0, 0.4) + unit_vector(4.0, -0.5))
    assert skymap.crossmatch(*between).searched_probability > 0.999


def test_samples_of_a_ring_and_of_the_whole_sky():
    rng = np.random.default_rng(2)
    ra, dec = random_directions(4000, rng)
    whole = 4 * np.pi * DEG2
    assert SkyMap.from_samples(ra, dec).credible_area(0.9) == pytest.approx(0.9 * whole, rel=0.04)
    ring = SkyMap.from_samples(ra, np.arcsin(rng.normal(0.7, 0.02, 4000)))
    assert ring.credible_area(0.9) == pytest.approx(whole * 0.02 * stats.norm.ppf(0.95), rel=0.08)


def test_the_figure_carries_its_caveats():
    array = bn.simulate_array(5, toas=40)
    with pytest.warns(bn.ResultWarning):
        skymap = bn.scan(
            array, (1e-8, 2e-8), simulations=0, scrambles=0, limits=False, model="paper"
        ).skymap
    figure = skymap.plot()
    title, warnings = headline_of(figure)
    assert "10 to 20 nHz, Earth term only" in title and title.endswith(", no detection")
    assert warnings == skymap.warnings and "no evidence for a signal" in warnings[0]
    assert figure.get_suptitle() == f"{title}\nIt has 1 warning, in summary.json"


@pytest.mark.parametrize("dec", [-89.9, -80, -70, -55, 0, 70, 89.9])
def test_a_close_ups_ticks_are_of_the_meridians_beside_its_centre(dec):
    close_up = CloseUp(Figure().add_subplot(), *np.radians([275, dec, 25]))
    ticks = close_up.axes.xaxis.get_major_ticks()
    labels = np.array([float(tick.label1.get_text().rstrip("°")) for tick in ticks])
    assert len(labels) > 1 and np.abs((labels - 275 + 180) % 360 - 180).max() < 90
    edge = np.full(len(ticks), close_up.axes.get_ylim()[ticks[0].label2.get_visible()])
    there, _ = close_up.directions(close_up.axes.get_xticks(), edge)
    np.testing.assert_allclose((np.degrees(there) - labels + 180) % 360, 180, atol=0.1)


def test_refining_ends_at_a_pulsar_within_the_region():
    array = bn.simulate(frequency=2e-8, snr=10, pulsar_term=False).array
    skymap = bn.localise(array, 2e-8, model="paper")
    ra, dec = np.transpose([(pulsar.ra, pulsar.dec) for pulsar in array])
    assert skymap.crossmatch(ra, dec).searched_probability.min() < 0.95
    assert skymap.max_order <= 10  # ligo.skymap flattens that into 100 MB
    flat = skymap.posterior.skymap(128)
    assert skymap.credible_area(0.9) == pytest.approx(flat.credible_area(0.9), rel=0.005)
    assert skymap.log_bayes_factor == pytest.approx(flat.log_bayes_factor, abs=0.002)
