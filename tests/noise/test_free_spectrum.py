"""A background of free spectrum, against a plain grid over three modes."""

from dataclasses import replace
from itertools import product

import dense
import numpy as np
import plain_earth_term as plain
import pytest

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.signals.circular.signal import EARTH_TERM

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

F, AMPLITUDES = 7e-9, bn.AmplitudePrior.log_uniform(3e-15, 1e-13)
FREE = bn.FreeBackground((-15.6, -13.6), modes=3, correlations="none", free_spectrum=True)


def data(snr):
    background = bn.Background(-14.8, modes=3)
    noise = bn.simulate_array(6, toas=15, uneven=True, timing_model=True, background=background)
    return bn.inject(noise, bn.Source(1.0, 0.4, F, pulsar_term=False), snr=snr)


def plain_states(array):
    """One for each point of a grid of spectra, from dense matrices."""
    frequencies = np.repeat(np.arange(1, 4) / array.span, 2)
    unit = dense.YEAR**3 / (12 * np.pi**2) * (frequencies * dense.YEAR) ** (-13 / 3) / array.span
    phases = [
        2 * np.pi * np.outer(one.toas, frequencies) + np.pi / 2 * np.arange(6) for one in array
    ]
    models = []
    for levels in product(np.linspace(-15.6, -13.6, 15)[1::2], repeat=3):
        terms = [bn.BasisNoise("", np.cos(x), unit * 100 ** np.repeat(levels, 2)) for x in phases]
        pairs = zip(array, terms, strict=True)
        pulsars = [replace(one, noise=bn.NoiseModel(extra=(term,))) for one, term in pairs]
        models.append(replace(array, pulsars=pulsars, background=None))
    return plain.states_of(models, F, list(map(dense.log_noise_likelihood, models)))


@pytest.mark.parametrize("snr", [0, 8])
def test_its_bayes_factor_is_that_of_a_plain_grid(snr):
    array = data(snr)
    expected = plain.log_bayes_factor(array, F, AMPLITUDES, [plain_states(array)], evenly=snr > 0)
    model, prior = (
        Model(replace(array, background=FREE), EARTH_TERM),
        SourcePrior.isotropic(F, AMPLITUDES),
    )
    found = solve(model, prior, np.random.default_rng(0), SamplerSettings(400, 400))
    assert found.error < 0.35
    assert found.log_bayes_factor == pytest.approx(expected, abs=3 * found.error)
    if snr:  # which is in the second mode
        alone, beside = (modes[1][1] for modes in found.details["background_spectrum"].values())
        assert alone > beside + 0.3


def test_the_command_line_offers_it(tmp_path, capsys):
    bn.write_array(replace(data(0), background=None), tmp_path / "data")
    words = f"localise {tmp_path}/data --paper-model --frequency 7nHz --draws 100 --free-spectrum"
    assert main(words.split()) != 0 and "needs --background free" in capsys.readouterr().err
    words += f" --background free --background-modes 3 --outdir {tmp_path}"
    assert main(words.split()) == 0 and "each mode's median" in capsys.readouterr().out
    assert "of free spectrum" in str(bn.load(tmp_path).assumptions)


def test_it_has_no_slope():
    with pytest.raises(bn.InputError, match="no slope"):
        bn.FreeBackground(gamma=(2, 7), free_spectrum=True)
