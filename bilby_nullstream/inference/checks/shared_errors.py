"""Which errors of the clock or the ephemeris a model is to allow for."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import SharedError
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.noise.error_fit import SHOWN, SharedErrorFitter, typical_grams
from bilby_nullstream.noise.noise_grid import NoiseGrid
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.noise.reduced import USUAL_CYCLES, USUAL_MODES, ReducedData
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.physics.correlations import PATTERNS
from bilby_nullstream.signals.circular.earth_term.sky_search import SkySearch

FEWEST_PULSARS = 8
"""In fewer, the errors' patterns could take the place of any binary's, so none is looked for."""
_STEP, _NSIDE = 0.1, 8  # of the search for an Earth term, in Fourier bins and on the sky
_INAUDIBLE = -30.0  # log10 A


def with_shared_errors(
    model: Model, asked: Mapping[str, bool], prior: SourcePrior | None = None
) -> Model:
    """With each kind of error that is ``asked`` for as true, and any other there that shows.

    The work on the noise serves again for the sources of a ``prior``.
    """
    array, span = model.array, model.window.span
    stated, probe = array.shared_errors, model
    asked = {k: x for k, x in asked.items() if k not in [one.kind for one in stated]}
    asked = {k: x for k, x in asked.items() if x or len(array) >= FEWEST_PULSARS}
    if not asked:
        return model
    wanted = [kind for kind in asked if asked[kind]]
    if wanted and not model.array.red_noise:  # whose modes they would use
        room = (*stated, *(SharedError(kind, _INAUDIBLE) for kind in wanted))
        probe = replace(model, array=replace(array, shared_errors=room))
    terms = int(chebyshev.terms_for(USUAL_CYCLES))
    if prior:
        model.check_prior(prior)
        probe = probe.reaching(model.signal.highest_frequency(model.window, prior))
    with threadpool_limits(1):
        data, noise = probe.before_errors(probe.terms_for(prior) if prior else terms)
        # On modes that a pulsar's own red noise lacks, a fault in one would pass for an error.
        usual = min((probe.array.red_noise or probe).modes, USUAL_MODES)
        modes = max([usual, *(one.modes for one in stated)])
        fitter = SharedErrorFitter(
            array.positions, span, [*(x.kind for x in stated), *asked], modes
        )
        if max(fitter.log_bayes_factors(data, noise, stated).values()) >= SHOWN:
            left = _less_earth_term(probe.before_errors(terms)[0], noise, array.positions)
            log_b = fitter.log_bayes_factors(left, noise, stated)
            wanted += [max(log_b, key=log_b.__getitem__)] * (max(log_b.values()) >= SHOWN)
        if not wanted:
            return model
        errors, fitted, best = fitter.fit(data, noise, stated, wanted)
    notes = [
        f"the data {'show' if value >= SHOWN else 'do not show'} {PATTERNS[kind].name} "
        f"(ln B = {value:.1f}). The model allows for one, with the spectrum that they suggest"
        for kind, value in fitted.items()
    ]
    array = replace(array, shared_errors=errors, notes=(*array.notes, *notes))
    return replace(model, array=array).with_best_errors(best)


def _less_earth_term(data: ReducedData, noise: NoiseGrid, positions: Array) -> ReducedData:
    """Less the one that fits best, since in a real array part of a binary looks like an error."""
    cycles = np.arange(0.5, USUAL_CYCLES, _STEP)
    series = chebyshev.sinusoid_series(cycles, 0.0, data.terms)
    grams = typical_grams(data, noise, np.arange(2 * data.modes, data.grams.shape[-1]))
    seen = (grams[..., :-1] @ series).reshape(*grams.shape[:2], -1, 2)
    series = series.reshape(data.terms, -1, 2)
    y = np.einsum("kfi,pkfj->fpij", series, seen[:, :-1])
    spectrum = list(map(SinusoidInnerProducts, cycles.tolist(), seen[:, -1].swapaxes(0, 1), y))
    two_fe, ra, dec = SkySearch.flat(positions, _NSIDE).over_frequencies(spectrum)
    best = two_fe.argmax()
    response = antenna_patterns(ra[best], dec[best], positions)
    v, gram = spectrum[best].project(response)
    signals = response @ np.linalg.lstsq(gram, v, 1e-8)[0].reshape(2, 2) @ series[:, best].T
    return data.less(np.hstack([np.zeros((len(signals), 2 * data.modes)), signals]))
