"""A source of unknown waveform, as a signal."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from threadpoolctl import threadpool_limits

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.jobs.executors import progress_bar
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.search import Search
from bilby_nullstream.model.signal import Signal
from bilby_nullstream.model.window import Window
from bilby_nullstream.noise.common.process import is_correlated
from bilby_nullstream.signals.unmodelled.free_noise import Fitter
from bilby_nullstream.signals.unmodelled.likelihood import SpectrumPrior, band_harmonics
from bilby_nullstream.signals.unmodelled.lines import MARGIN
from bilby_nullstream.signals.unmodelled.posterior import UnmodelledPosterior


@dataclass(frozen=True)
class UnmodelledSource(Signal):
    """Its polarisations are Gaussian processes on the multiples of 1/span in a range, in Hz.

    Their spectrum is a power law, or if it ``may_have_lines`` also a few of those. A ``burst`` has
    no pulsar terms.
    """

    frequency_range: tuple[float, float] | None
    spectrum: SpectrumPrior
    burst: bool
    may_have_lines: bool
    name: ClassVar[str] = "a source"
    allows_shared_errors: ClassVar[bool] = False

    @property
    def settings(self) -> dict[str, Any]:
        return {"pulsar_term": not self.burst, "prior": str(self.spectrum)}

    def highest_frequency(self, window: Window, prior: SourcePrior) -> float:
        return float(band_harmonics(window.span, self.frequency_range)[-1] + MARGIN) / window.span

    def assumptions(self, array: PulsarArray) -> list[str]:
        shapes = "a power law or a few lines" if self.may_have_lines else "a power law"
        said = [
            "one source, whose two polarisations are independent Gaussian processes in the band, "
            f"with one spectrum: {shapes} ({self.spectrum})",
            "no pulsar terms, as for a burst. A source that lasts has them, and they can move it "
            "outside this region"
            if self.burst
            else "each pulsar's term is noise with the spectrum of that pulsar's Earth term",
        ]
        if not (self.burst or self.may_have_lines):
            said.append("no frequency holds nearly all the power, or else the region is too small")
        is_free = not Model(array, self).has_fixed_noise
        fitted = " and ".join(["lines"] * self.may_have_lines + ["noise"] * is_free)
        shortcuts = [f"is for the likeliest {fitted}"] if fitted else []
        if is_correlated(array.background):
            shortcuts.append("takes the background to be uncorrelated")
        if shortcuts:
            said.append(f"the map {', and '.join(shortcuts)}; ln B is corrected, approximately")
        return said

    def exact_posterior(
        self, model: Model, prior: SourcePrior, search: Search | None, progress: bool
    ) -> UnmodelledPosterior:
        harmonics = band_harmonics(model.array.span, self.frequency_range)
        array = model.array
        if array.shared_errors or getattr(array.background, "free_spectrum", False):
            raise InputError(f"a map of {self.name} takes no shared error and no free spectrum")
        if array.red_noise and array.red_noise.chromatic:
            free = replace(array.red_noise, chromatic=False)
            model = replace(model, array=replace(array, red_noise=free))
        model = model.reaching(self.highest_frequency(model.window, prior))
        shape = self.spectrum, not self.burst, self.may_have_lines
        with threadpool_limits(1), progress_bar("integrals" if progress else None, 0) as bar:
            return UnmodelledPosterior(
                model, prior, Fitter(model, harmonics, *shape, bar.update).fit()
            )
