"""A binary against the things that imitate one, and the verdict that follows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.inference.checks.extra_noise import ExtraNoise, extra_noise
from bilby_nullstream.inference.checks.imitators import Imitators, imitators
from bilby_nullstream.inference.checks.noise_models import noise_models
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import solve, with_signals
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.signal import EARTH_TERM

Verdict = Literal["binary", "not a binary", "cannot tell", "no signal"]

BINARIES = {
    "earth_term": "a binary's Earth term alone",
    "pulsar_term": "a binary with pulsar terms",
}
IMITATORS = {
    "unrelated": "unrelated sinusoids in all pulsars",
    "few": "unrelated sinusoids in a few pulsars",
    "single": "a sinusoid in one pulsar",
    "extra_noise": "extra noise in one pulsar",
    "clock": "a clock error (monopole)",
    "ephemeris": "an ephemeris error (dipole)",
    "background": "a background (Hellings-Downs)",
}
MODELS = {**BINARIES, **IMITATORS}
COMPARED = SamplerSettings(300)
_NOISE_MODELS = 200


@dataclass(frozen=True, eq=False)
class BayesFactors:
    """ln B against noise of each of ``MODELS``, and their Monte Carlo ``errors``, if any.

    ``binaries`` are the models that count as a binary, each as likely as the other. ``names`` has
    each imitator in words, with the pulsar that it would be in.
    """

    log_bayes_factors: Mapping[str, float]
    errors: Mapping[str, float]
    names: Mapping[str, str]
    binaries: Sequence[str] = tuple(BINARIES)

    @property
    def binary(self) -> float:
        """ln B of a binary."""
        each = [self.log_bayes_factors[name] for name in self.binaries]
        return float(special.logsumexp(each) - math.log(len(each)))

    @property
    def rival(self) -> str:
        """The imitator that fits best."""
        return max(IMITATORS, key=self.log_bayes_factors.__getitem__)

    @property
    def margin(self) -> float:
        """ln B of a binary against the best of the imitators and noise."""
        return self.binary - max(self.log_bayes_factors[self.rival], 0.0)

    @property
    def verdict(self) -> Verdict:
        """A side wins only if it leads by the threshold and two standard errors."""
        if max(self.binary, self.log_bayes_factors[self.rival]) < EVIDENCE_THRESHOLD:
            return "no signal"
        shares = special.softmax([self.log_bayes_factors[name] for name in self.binaries])
        errors = shares * [self.errors.get(name, 0.0) for name in self.binaries]
        error = math.hypot(*errors, self.errors.get(self.rival, 0.0))
        if abs(self.margin) < EVIDENCE_THRESHOLD + 2 * error:
            return "cannot tell"
        return "binary" if self.margin > 0 else "not a binary"

    def verdict_despite(self, objections: Sequence[str]) -> Verdict:
        """A binary cannot win if there is any objection to its evidence."""
        return "cannot tell" if objections and self.verdict == "binary" else self.verdict

    @property
    def reason(self) -> str:
        """For the verdict, as a clause."""
        rival = self.names[self.rival] if self.log_bayes_factors[self.rival] >= 0 else "noise"
        return {
            "no signal": "nothing fits much better than noise alone",
            "binary": f"a binary beats its best rival, {rival}, by ln B = {self.margin:.1f}",
            "not a binary": f"a binary loses to {rival}, by ln B = {-self.margin:.1f}",
            "cannot tell": f"ln B of a binary against {rival} is only {self.margin:.1f}",
        }[self.verdict]


class _Imitations(NamedTuple):
    log_bayes_factors: dict[str, float]
    errors: dict[str, float]
    names: dict[str, str]
    single: Array
    extra: ExtraNoise


class ModelComparison(NamedTuple):
    """The ``bayes_factors``, and what they came from.

    ``single`` is ln B of a sinusoid in each pulsar. ``binaries`` are the posteriors that count as
    one, with the best first.
    """

    bayes_factors: BayesFactors
    single: Array
    extra: ExtraNoise
    binaries: list[Posterior]


def compare_models(
    posterior: SampledPosterior,
    prior: AmplitudePrior,
    rng: np.random.Generator,
    *,
    or_earth_term: bool = False,
    progress: bool = False,
) -> ModelComparison:
    """Every model's evidence, under the noise and at the frequency of a binary's ``posterior``.

    That has pulsar terms and this amplitude ``prior``. It is the only binary, unless it may be that
    ``or_earth_term``.
    """
    found = _imitations(posterior, prior, rng)
    source = SourcePrior.isotropic(posterior.prior.bounds("frequency")[0], prior)
    earth = solve(posterior.model.with_signal(EARTH_TERM), source, rng, COMPARED, progress=progress)
    both = {"earth_term": earth, "pulsar_term": posterior}
    log_b = {
        **{name: one.log_bayes_factor for name, one in both.items()},
        **found.log_bayes_factors,
    }
    errors = {**{name: one.error for name, one in both.items() if one.error}, **found.errors}
    counted = sorted(both if or_earth_term else ["pulsar_term"], key=lambda name: -log_b[name])
    factors = BayesFactors(log_b, errors, found.names, counted)
    return ModelComparison(factors, found.single, found.extra, [both[name] for name in counted])


def against_imitators(
    posterior: Posterior, frequency: float, prior: AmplitudePrior
) -> BayesFactors:
    """The posterior's own binary against the imitators, all at this frequency."""
    rng = np.random.default_rng(0)
    if "frequency" in posterior.prior.free:
        posterior = solve(
            posterior.model, posterior.prior.with_values(frequency=frequency), rng, COMPARED
        )
    binary = with_signals(posterior, rng, COMPARED)
    found = _imitations(binary, prior, rng)
    name = "earth_term" if binary.model.signal.has_null_streams else "pulsar_term"
    log_b = {name: binary.log_bayes_factor, **found.log_bayes_factors}
    return BayesFactors(log_b, {name: binary.error, **found.errors}, found.names, (name,))


def _imitations(
    posterior: SampledPosterior, prior: AmplitudePrior, rng: np.random.Generator
) -> _Imitations:
    array, frequency = posterior.model.array, posterior.prior.bounds("frequency")[0]
    models = noise_models(posterior, frequency, prior, _NOISE_MODELS, rng)
    log_b, single, errors = _averaged(models.products, models.log_weights, array, prior)
    if posterior.marginalised.noise.is_correlated:
        # Only independent pulsars can be summed over every choice of a few.
        plain = _averaged(models.apart, models.log_weights, array, prior)[0]
        log_b["few"] = log_b["unrelated"] + plain["few"] - plain["unrelated"]
    extra = extra_noise(posterior.model, frequency, prior, rng)
    log_b["extra_noise"] = float(special.logsumexp(extra.by_pulsar) - math.log(len(array)))
    pulsar, kind = extra.best
    names = {
        **IMITATORS,
        "single": f"a sinusoid in {array.names[int(single.argmax())]} alone",
        "extra_noise": f"extra noise in {array.names[pulsar]} alone, most like {kind}",
    }
    return _Imitations({name: log_b[name] for name in IMITATORS}, errors, names, single, extra)


def _averaged(
    models: Sequence[SinusoidInnerProducts],
    log_weights: Array,
    array: PulsarArray,
    prior: AmplitudePrior,
) -> tuple[dict[str, float], Array, dict[str, float]]:
    """The sinusoids' ln B, that of each pulsar's, and their errors were the models random draws."""
    found = thread_map(lambda products: imitators(products, array.positions, prior), models)
    by_name = zip(Imitators._fields, zip(*found, strict=True), strict=True)
    terms = {name: np.transpose(values) + log_weights for name, values in by_name}
    single = special.logsumexp(terms["single"], axis=1)
    terms["single"] = special.logsumexp(terms["single"], axis=0) - math.log(len(array))
    errors = {
        name: math.sqrt(max(np.sum(special.softmax(values) ** 2) - 1 / len(models), 0))
        for name, values in terms.items()
        if len(models) > 1
    }
    return {name: float(special.logsumexp(one)) for name, one in terms.items()}, single, errors
