"""The short cuts for pulsars with many TOAs in each observation, and the reduced data's cache."""

import gc
import pickle
import weakref
from dataclasses import replace

import dense
import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.data.data_sets import joined
from bilby_nullstream.data.design import PackedDesign
from bilby_nullstream.data.fingerprint import fingerprint, noise_fingerprint
from bilby_nullstream.noise import columns, components, data_set_grams, reduced, white_stage
from bilby_nullstream.noise.check import check_noise
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.simulation.arrays import with_new_noise

YEAR = dense.YEAR
RED = bn.PowerLaw(-13.5, 3.5, 12)


@pytest.fixture(autouse=True)
def every_pulsar_is_large(monkeypatch, tmp_path):
    for module in (columns, white_stage):
        monkeypatch.setattr(module, "LEAST_TOAS", 0)
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", str(tmp_path))


def channelised(seed=0, years=(0, 12), laws=(RED,), **noise):
    """Unsorted channels, with DMX that makes the DM redundant, a rare jump and an empty column."""
    rng = np.random.default_rng(seed)
    epoch_of = rng.permutation(np.repeat(np.arange(48), rng.integers(1, 16, 48)))
    count, spreads = len(epoch_of), rng.choice([0, 0.01, 0.6, 1.4], 48, p=[0.3, 0.4, 0.2, 0.1])
    toas = np.sort(rng.uniform(*years, 48))[epoch_of] * YEAR + 4.6e9
    toas += spreads[epoch_of] * rng.random(count)
    radio, t = rng.uniform(700, 2500, count), toas - toas.mean()
    dmx = (epoch_of[:, None] // 2 == np.arange(24)) / radio[:, None] ** 2
    others = [
        t**0,
        t,
        t**2,
        np.sin(2 * np.pi * toas / YEAR),
        radio**-2.0,
        epoch_of % 20 == 0,
        0 * t,
    ]
    white = {"a": bn.WhiteNoise(1.2, 1e-7, ecorr=3e-7), "b": bn.WhiteNoise(0.9, tnequad=2e-7)}
    series = toas, np.zeros(count), rng.uniform(1e-7, 9e-7, count), radio
    design, model = np.column_stack([*others, dmx]), bn.NoiseModel(white, laws, **noise)
    pulsar = bn.Pulsar(f"P{seed}", 1.0, 0.3, *series, rng.choice([*"aab"], count), design, model)
    return with_new_noise(bn.PulsarArray([pulsar]), rng).pulsars[0]


def with_every_noise(seed=0, years=(0, 12)):
    laws = (
        RED,
        bn.PowerLaw(-13.3, 2, 9, 2),
        bn.PowerLaw(-13.5, 1, 4, selection=bn.Selection(band=(0, 1000))),
        bn.PowerLaw(-7, 2, 5, solar_wind=True),
        bn.PowerLaw(-12, 0, frequencies=(1e-8, 1e-3), label="hf"),
    )
    pulsar = channelised(
        seed,
        years,
        laws,
        selected_white={bn.Selection(band=(1200, 3000)): bn.WhiteNoise(ecorr=2e-7)},
        delays=(bn.SolarWind(4.0),),
    )
    shapes = np.random.default_rng(seed).normal(size=(len(pulsar.toas), 2))
    extra = (bn.BasisNoise("other", shapes, np.array([1e-13, 0])),)
    return replace(pulsar, noise=replace(pulsar.noise, extra=extra))


def reduced_anew(pulsars, free_red=False, terms=60):
    array = bn.PulsarArray([replace(one) for one in pulsars])
    return reduced.reduce(array, [reduced.weighted(one, free_red) for one in array], 8, terms)


def switch_off_short_cuts(monkeypatch):
    for module in (columns, white_stage):
        monkeypatch.setattr(module, "LEAST_TOAS", np.inf)
    monkeypatch.setattr(reduced, "grams_by_epochs", lambda *_: None)


@pytest.mark.parametrize("free_red", [False, True])
def test_reduced_data_are_those_of_the_plain_way(free_red, monkeypatch):
    parts = replace(with_every_noise(1), release="a"), channelised(2, (5, 14))
    pulsars = [with_every_noise(), channelised(3, (9, 11), ()), joined(parts)]
    with monkeypatch.context() as patch:
        patch.delattr(PulsarWeighting, "grams")
        fast = reduced_anew(pulsars, free_red)
    switch_off_short_cuts(monkeypatch)
    plain = reduced_anew(pulsars, free_red)
    np.testing.assert_array_equal(fast.dof, plain.dof)
    np.testing.assert_allclose(fast.log_determinants, plain.log_determinants, rtol=0, atol=1e-8)
    for ours, theirs in zip(fast.grams, plain.grams, strict=True):
        sizes = np.sqrt(np.append(np.full(76, theirs[:-1, :-1].max()), theirs[-1, -1]))
        assert np.abs((ours - theirs) / sizes / sizes[:, None]).max() < 1e-10
    for ours, theirs in zip(fast.white_grams, plain.white_grams, strict=True):
        assert np.abs(ours - theirs).max() < 1e-10 * theirs.max()
        assert np.abs(ours[:3, :3]).max() < 1e-22 * theirs.max()  # the quadratic, which is fitted


def test_products_are_the_dense_ones():
    pulsar = channelised(laws=(RED, bn.PowerLaw(-13.3, 2, 9, 2)))
    array = bn.PulsarArray([pulsar])
    x, y = dense.products(
        bn.PulsarArray([replace(pulsar, design_matrix=np.delete(pulsar.design_matrix, 6, 1))]), 7e-9
    )
    weighting = InnerProduct(array)
    for products in (weighting.products(7e-9), weighting.products(7e-9, [pulsar.residuals])):
        np.testing.assert_allclose(products.x.ravel(), x, rtol=1e-7)
        np.testing.assert_allclose(products.dense_y, y, rtol=1e-7)


def test_loud_noise_that_the_timing_model_absorbs_is_left_to_the_plain_way():
    pulsar = channelised()
    for variance, is_fast in ((1e-14, True), (1.0, False)):
        offset = bn.BasisNoise("offset", np.ones((len(pulsar.toas), 1)), np.array([variance]))
        terms = [*components.low_rank_terms(pulsar), offset]
        grams = data_set_grams.grams_by_epochs(pulsar, terms, lambda times: np.vander(times, 1))
        assert (grams is not None) == is_fast


def test_the_check_is_that_of_the_plain_way(monkeypatch):
    pulsar = with_every_noise(4)
    signal = 3e-6 * np.sin(2 * np.pi * 5e-8 * pulsar.toas)
    signal[7] += 2e-5
    pulsar = replace(pulsar, residuals=pulsar.residuals + signal)
    fast = check_noise([], pulsar, ())
    switch_off_short_cuts(monkeypatch)
    plain = check_noise([], pulsar, ())
    assert fast.outliers.rows.tolist() == plain.outliers.rows.tolist() == [7]
    np.testing.assert_allclose(fast.scores, plain.scores, rtol=0, atol=1e-4)
    assert fast.fit.dof == plain.fit.dof and fast.fit.chi2 == pytest.approx(plain.fit.chi2, 1e-6)
    assert fast.gains == pytest.approx(plain.gains, abs=1e-4)


def test_a_large_weighting_lasts_only_while_it_is_in_use(monkeypatch):
    monkeypatch.setattr(reduced, "_MOST_ENTRIES_HELD", 0)
    array = bn.PulsarArray([channelised()])
    weighting = InnerProduct(array)
    held = weakref.ref(weighting.pulsars[0])
    assert InnerProduct(array).pulsars[0] is held()
    assert pickle.loads(pickle.dumps(weighting)).chi2 == weighting.chi2
    del weighting
    gc.collect()
    assert held() is None


def test_a_warm_cache_gives_the_same_bits_and_any_change_is_seen(monkeypatch, tmp_path):
    monkeypatch.setattr("bilby_nullstream.data.cache.LEAST_TOAS", 0)
    rows = {"j": np.where(np.arange(len(channelised().toas)) % 2, "x", "y")}
    by_flag = {bn.Selection("x", "j"): bn.WhiteNoise(2.0)}
    first = replace(channelised(), flags=rows, noise=bn.NoiseModel({}, (RED,), (), (), by_flag))
    second = replace(channelised(1), release="b")
    reduced_anew([joined([first, second])], terms=200)
    cold = reduced_anew([joined([first, second])])
    with monkeypatch.context() as patch:
        patch.delattr(reduced.WeightedPulsar, "_visit")
        assert fingerprint(reduced_anew([joined([first, second])])) == fingerprint(cold)
    with monkeypatch.context() as patch:
        patch.setenv("BILBY_NULLSTREAM_CACHE", "off")
        assert fingerprint(reduced_anew([joined([first, second])])) == fingerprint(cold)

    changes = {
        "residuals": first.residuals * 2,
        "errors": first.errors * 2,
        "design_matrix": first.design_matrix[:, 1:],
        "flags": {"j": np.roll(rows["j"], 1)},
        "noise": replace(first.noise, selected_white={}),
    }
    others = [[joined([replace(first, **{name: new}), second])] for name, new in changes.items()]
    others.append([joined([first, second]), channelised(2, (3, 13))])
    found = [reduced_anew(pulsars) for pulsars in others]
    found.append(reduced_anew([joined([first, second])], free_red=True))
    assert not any(np.allclose(one.grams[0], cold.grams[0], rtol=1e-3) for one in found)
    entries = len(list(tmp_path.iterdir()))
    assert entries == 10
    monkeypatch.setattr("bilby_nullstream.data.cache.code_digest", lambda: "an upgrade")
    reduced_anew([joined([first, second])])
    assert len(list(tmp_path.iterdir())) == entries + 1


def test_a_packed_design_matrix_keeps_every_bit_and_cannot_be_changed():
    pulsar = channelised()
    pulsar.design_matrix[3, 6] = -0.0
    packed = PackedDesign.of(pulsar.design_matrix)
    assert sum(part.nbytes for part in packed) < pulsar.design_matrix.nbytes / 3
    other = replace(pulsar, design_matrix=packed.unpacked())
    assert fingerprint(other) == fingerprint(pulsar)
    assert noise_fingerprint(other) == noise_fingerprint(pulsar)
    with pytest.raises(ValueError, match="read-only"):
        other.design_matrix[0, 0] = 1
