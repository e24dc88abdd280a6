"""A wideband pulsar as an ordinary one, for the outlier test and the fit of the noise.

A DM measurement is the same as a TOA at so low a radio frequency that only dispersion shows in it.
As such rows, with backends of their own, the DMs have their errors fitted and their outliers found
together with the TOAs'.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import NoiseModel, PowerLaw, Selection, WhiteNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.dm_conditioning import dm_design, dm_per_second
from bilby_nullstream.physics.constants import DISPERSION

DM_SUFFIX = " DM"  # of the new rows' backends

# The new rows' errors over the TOAs' scatter. An achromatic delay is in the model of those rows
# but not in their data, which misplaces the square of the inverse of this much of its weight.
_ERROR_RATIO = 100.0
_LARGEST_ERROR = 1e-3  # seconds, so that EQUADs stay within their bounds


class DMRows:
    """``pulsar`` has the ``given`` one's TOAs, and then its DMs in ``seconds`` per pc cm⁻³.

    With no DM measurements, the two are the same.
    """

    def __init__(self, given: Pulsar) -> None:
        self.given = self.pulsar = given
        self.toa_of: Array = np.arange(len(given.toas))  # the TOA that each row belongs to
        self.seconds = 1.0
        self._flags: dict[str, Array] = {}
        if (measured := given.dm_measurements) is None:
            return
        rows = measured.rows
        self.toa_of = np.concatenate([self.toa_of, rows])
        scatter = max(np.std(given.residuals), np.median(given.errors))
        error = min(_ERROR_RATIO * scatter, _LARGEST_ERROR)
        self.seconds = float(error / np.median(measured.errors[rows]))
        noise, plain = self._noise(), replace(given, dm_measurements=None)
        dispersed = dm_per_second(given) * components.dispersive_delays(plain)

        def stacked(of_toas: Array, of_dms: Array) -> Array:
            return np.concatenate([of_toas, self.seconds * of_dms[rows]])

        radio = np.full(len(rows), math.sqrt(DISPERSION / self.seconds))
        design = np.hstack([given.design_matrix, np.zeros_like(measured.offsets)])
        self.pulsar = replace(
            plain,
            toas=given.toas[self.toa_of],
            residuals=stacked(
                given.residuals - components.deterministic_delays(plain),
                measured.residuals - dispersed,
            ),
            errors=stacked(given.errors, measured.errors),
            radio_frequencies=np.concatenate([given.radio_frequencies, radio]),
            backends=np.concatenate([given.backends, np.char.add(given.backends[rows], DM_SUFFIX)]),
            design_matrix=stacked(design, dm_design(given)),
            noise=noise,
            flags=self._flags,
        )

    def _noise(self) -> NoiseModel:
        noise, added = self.given.noise, len(self.toa_of) - len(self.given.toas)
        of_dms = {
            backend + DM_SUFFIX: _scaled(white, self.seconds)
            for backend, white in noise.dm_white.items()
        }
        return NoiseModel(
            {**noise.white, **of_dms},
            tuple(map(self._law, noise.power_laws)),
            extra=tuple(
                replace(term, columns=np.pad(term.columns, ((0, added), (0, 0))))
                for term in noise.extra
            ),
            selected_white={
                self._selection(choice, with_dms=False): white
                for choice, white in noise.selected_white.items()
            },
        )

    def _law(self, law: PowerLaw) -> PowerLaw:
        is_dispersive = components.is_dispersive(law)
        if law.selection is None and (is_dispersive or not law.chromatic_index):
            return law
        return replace(law, selection=self._selection(law.selection, is_dispersive), label=law.kind)

    def _selection(self, choice: Selection | None, with_dms: bool) -> Selection:
        """The same TOAs, by a flag, since the new rows have other backends and frequencies."""
        chosen = self.given.selected(choice)[self.toa_of]
        chosen[len(self.given.toas) :] &= with_dms
        self._flags[flag := str(len(self._flags))] = np.where(chosen, "yes", "")
        return Selection(("yes",), flag)

    def given_noise(self, fitted: NoiseModel) -> NoiseModel:
        """The ``given`` pulsar's model, from a fit of the white, red and DM noise of ``pulsar``."""
        if self.pulsar is self.given:
            return fitted
        originals = dict(
            zip(self.pulsar.noise.power_laws, self.given.noise.power_laws, strict=True)
        )
        white: dict[str, Any] = {"white": {}, "dm_white": {}}
        for backend, terms in fitted.white.items():
            if backend.endswith(DM_SUFFIX):
                white["dm_white"][backend.removesuffix(DM_SUFFIX)] = _scaled(
                    terms, 1 / self.seconds
                )
            else:
                white["white"][backend] = terms
        laws = tuple(originals.get(law, law) for law in fitted.power_laws)
        return replace(self.given.noise, **white, power_laws=laws)


def _scaled(white: WhiteNoise, factor: float) -> WhiteNoise:
    """In another unit. DMs have no ECORR, so any that a fit finds joins the EQUAD."""
    outer = math.hypot(white.tnequad, white.ecorr)
    return WhiteNoise(white.efac, white.t2equad * factor, outer * factor)
