"""Whether a circular candidate is one harmonic of an eccentric orbit.

Its peak is taken for each harmonic in turn, which gives a window for the orbit's frequency. Every
window gets a glance, and those that may beat the circular orbit are then sampled in full.
"""

import math
from dataclasses import replace
from itertools import permutations

import numpy as np
from threadpoolctl import threadpool_limits

from bilby_nullstream.inference.search.glances import Glance, first_glances, guided_by, repeated
from bilby_nullstream.inference.search.source_subtraction import InBins
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.bin_jobs import run_bins
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.inference.solve.sampled_peaks import edge_reached
from bilby_nullstream.inference.solve.sampled_posterior import SampledBin, SampledPosterior
from bilby_nullstream.inference.solve.solve import with_signals
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import LEAST_ALLOWED
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.model.prior import Distribution, SourcePrior
from bilby_nullstream.model.window import MAX_CYCLES
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC, EccentricBinary

# Neither is repeated if it does not converge. The first is for an orbit that seems circular.
_MODEST = SamplerSettings(draws=100, live_points=150, refits=0, refit_below=1e9, most_tries=2)
_FULL = SamplerSettings(live_points=250, refits=0, refit_below=1e9, most_tries=4)
_SHARE_OF_DRAWS = 0.3
_REACH = 0.6  # in Fourier bins: how far a circular fit can lie from the harmonic that it follows
_SLOW_PEAK, _HIGHEST, _HIGHEST_IF_SLOW = 8.0, 4, 6  # red noise hides a slow orbit's low harmonics
# In ln B. A glance can be too low by so much, and by this fraction of itself.
_FOLLOWED, _FOLLOWED_FRACTION = 3.0, 0.03


def may_be_harmonics(first: float, second: float, span: float) -> bool:
    """Whether two frequencies, in Hz, could be low harmonics of one orbit."""
    return any(
        abs(k * first - j * second) * span < _REACH * math.hypot(j, k)
        for j, k in permutations(range(1, _HIGHEST + 2), 2)
    )


def eccentric_orbit(
    circular: SampledPosterior,
    density: float | None,
    draws: int,
    stages: Stages,
    rng: np.random.Generator,
    to_beat: float,
) -> InBins:
    """The posterior of an eccentric binary that has the circular one's peak among its harmonics.

    ``density`` is the prior's probability for a unit of ln f. It is None if the frequency is known,
    and each harmonic is then as likely. ``to_beat`` is the circular binary's ln B under that prior.
    """
    windows = _windows(circular, density)
    ends = np.ravel([one.bounds("frequency") for one in (circular.prior, *windows.values())])
    whole = circular.prior.with_values(frequency=Distribution.power_law(ends.min(), ends.max(), -1))
    fastest = max(windows.values(), key=lambda one: one.bounds("frequency")[1])
    model = circular.model.with_signal(ECCENTRIC)
    model = model.reaching(ECCENTRIC.highest_frequency(model.window, fastest))
    wanted = max(int(_SHARE_OF_DRAWS * draws), _MODEST.draws)
    with threadpool_limits(1):
        marginalised = model.marginalised_for(fastest, circular.marginalised.terms - 4)
        marginalised = marginalised.refined_for_noise()
        noise = noise_alone(marginalised, whole, wanted, rng)
    glances = first_glances(marginalised, windows, stages, rng)

    def mass_of(prior: SourcePrior) -> float:
        low, high = prior.bounds("frequency")
        return (
            density * math.log(high / low) if density else circular.loudest_bin.mass / len(windows)
        )

    allowed = max(model.allowed_share(circular.prior), LEAST_ALLOWED)
    offset = math.log(allowed) + noise.draws.log_total
    log_b = {k: x.draws.log_total + math.log(mass_of(x.prior)) - offset for k, x in glances.items()}
    best = max(log_b.values())
    least = max(best, to_beat + EVIDENCE_THRESHOLD) - _FOLLOWED - _FOLLOWED_FRACTION * max(best, 0)
    followed = {k for k in glances if log_b[k] > least}
    if best < to_beat + EVIDENCE_THRESHOLD:  # the eccentricity to quote may be the candidate's own
        followed.add(2)
    each = []
    for k in sorted(followed):
        is_hopeful = log_b[k] > max(least, to_beat)
        found, agree = (
            repeated(marginalised, glances[k], stages, rng) if is_hopeful else ([glances[k]], True)
        )
        signal, prior = _centred(guided_by(marginalised, found, rng), found, model.window.span)
        settings = _FULL._replace(draws=wanted) if is_hopeful else _MODEST
        (run,) = run_bins(
            stages, marginalised, [(signal, prior, settings, None, rng.spawn(1)[0])], "orbit"
        )
        bins = [SampledBin(prior, mass_of(prior), run._replace(converged=run.converged and agree))]
        own = model.with_signal(signal), whole, marginalised, bins, noise
        each.append(InBins(*own, settings.draws, [0], allowed))
    return _joined(sorted(each, key=lambda one: -one.log_bayes_factor))


def _joined(each: list[InBins]) -> InBins:
    """As one posterior, less any window that has been moved over an earlier one."""
    bins: list[SampledBin] = []
    for one in each:
        low, high = one.bins[0].prior.bounds("frequency")
        taken = [other.prior.bounds("frequency") for other in bins]
        if all(high <= first or low >= last for first, last in taken):
            bins += one.bins
    return replace(each[0], bins=bins, numbers=range(len(bins)))


def _windows(circular: SampledPosterior, density: float | None) -> dict[int, SourcePrior]:
    """For twice the orbit's frequency, by the harmonic that the peak would be."""
    peak, span = circular.frequency, circular.model.window.span
    reach, ceiling = min(_REACH / span, peak / 2), MAX_CYCLES / span
    last = _HIGHEST_IF_SLOW if peak * span < _SLOW_PEAK else _HIGHEST
    windows = {}
    for k in range(1, _HIGHEST + 1):
        frequency: float | Distribution = 2 * peak / k
        if density:
            low = 2 * (peak - reach) / (last if k == _HIGHEST else k)
            # Where windows would overlap, they meet half way.
            low = low if k == _HIGHEST else max(low, 2 * peak / (k + 0.5))
            high = min(2 * (peak + reach) / k, 2 * peak / (k - 0.5), ceiling)
            frequency = Distribution.power_law(min(low, high / 1.001), high, -1)
        prior = circular.prior.with_values(frequency=frequency)
        is_allowed = ECCENTRIC.allowed_share(circular.model.window, prior) > 0
        if k == 2 or (2 * peak / k < ceiling and is_allowed):
            windows[k] = prior
    return windows


def _centred(
    signal: EccentricBinary, found: list[Glance], span: float
) -> tuple[EccentricBinary, SourcePrior]:
    """With the glances' window, which is moved if they reach its edge."""
    prior, draws = found[0].prior, Draws.concatenate([one.draws for one in found])
    low, high = np.array(prior.bounds("frequency"))[:, None]
    if "frequency" not in prior.free or edge_reached(draws, low, high) is None:
        return signal, prior
    peak = float(draws.quantiles("frequency", 0.5))
    reach = min(float(high[0] - low[0]) / 2, peak / 3)
    window = Distribution.power_law(peak - reach, min(peak + reach, MAX_CYCLES / span), -1)
    focus = {name: one for name, one in signal.focus.items() if name != "frequency"}
    return replace(signal, focus=focus), prior.with_values(frequency=window)


def at_loudest_harmonic(posterior: Posterior, frequency: float) -> tuple[Posterior, float]:
    """Where a sinusoid would best imitate a binary, and the posterior that it must beat there."""
    if posterior.model.signal != ECCENTRIC:
        return posterior, frequency
    posterior = with_signals(posterior, np.random.default_rng(0))
    tried = frequency * np.arange(1, _HIGHEST + 1) / 2
    tried = tried[tried <= MAX_CYCLES / posterior.model.window.span]
    powers = [np.sum(one.whitened()[0] ** 2) for one in posterior.likeliest.apart.spectrum(tried)]
    loudest, own = float(tried[np.argmax(powers)]), posterior.in_bin(posterior.loudest_bin)
    return replace(own, prior=own.prior.with_values(frequency=loudest)), loudest
