"""What a signal must offer, to be looked for in any noise."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, runtime_checkable

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.transform import ClimbingTransform, DirectTransform
from bilby_nullstream.model.window import Window
from bilby_nullstream.noise.chebyshev import terms_for
from bilby_nullstream.sampling.draws import Draws


class Signal(Protocol):
    """A family of signals. It is a small, frozen record, since it goes to every worker."""

    @property
    def name(self) -> str:
        """As in "no evidence for …": ``"a binary"``."""

    def assumptions(self, array: PulsarArray) -> list[str]:
        """What a result takes this signal to be, in words."""

    def highest_frequency(self, window: Window, prior: SourcePrior) -> float:
        """In Hz. The data are reduced, and the free red noise has modes, up to here."""

    def terms(self, window: Window, prior: SourcePrior) -> int:
        """How many Chebyshev terms its series need."""
        return int(terms_for(self.highest_frequency(window, prior) * window.span))

    def allowed_share(self, window: Window, prior: SourcePrior) -> float:
        """The part of the prior that the signal's model holds for. The rest is left out."""
        return 1.0

    @property
    def left_out(self) -> str:
        """What that rest is, in words."""
        return "signals beyond the model"

    @property
    def settings(self) -> dict[str, Any]:
        """What a map's header says of it."""
        return {"pulsar_term": False}

    @property
    def is_periodic(self) -> bool:
        """Whether it has a ``frequency``, at which sinusoids could imitate it."""
        return False

    @property
    def allows_shared_errors(self) -> bool:
        """Whether it can be solved for beside an error of the clock or the ephemeris."""
        return True

    @property
    def has_null_streams(self) -> bool:
        """Whether it is one steady sinusoid at the Earth, which leaves only noise in those."""
        return False

    def as_binaries(self, columns: Columns, array: PulsarArray, window: Window) -> Columns | None:
        """Whole draws as the arguments of ``Source``, or None if it is no such binary."""
        return None


@runtime_checkable
class SampledSignal(Signal, Protocol):
    """A signal whose residuals follow from its parameters, so that it can be sampled."""

    def parameters(self, prior: SourcePrior) -> Sequence[str]:
        """The names of those that the data measure, which a result's draws then have."""
        return list(prior.parameters)

    def doubts(self, draws: Draws) -> Iterable[str]:
        """Warnings of a detection whose draws lie where this signal's model is poor."""
        return ()

    def series(self, marginalised: MarginalisedLikelihood, columns: Columns, terms: int) -> Array:
        """The Chebyshev series of completed draws, as pulsars × draws × terms."""

    def kernel(self, marginalised: MarginalisedLikelihood, prior: SourcePrior) -> ClimbingTransform:
        """Its fast likelihood, on the unit cube, for one bin's prior."""

    def direct_kernel(
        self, marginalised: MarginalisedLikelihood, prior: SourcePrior
    ) -> DirectTransform | None:
        """The same for a direct sum over the prior, if it has one for this prior."""
        return None
