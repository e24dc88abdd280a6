"""An enterprise ``PTA`` with fixed parameters, taken as the pulsars' noise model.

enterprise is not imported: its objects are asked for their matrices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.noise_model import BasisNoise, NoiseModel
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.noise.white_terms import Epoch, with_white_noise
from bilby_nullstream.io.notes import Notes

_UNBOUNDED = 1e30  # enterprise marginalises a timing parameter by giving it a variance of 1e40


def is_pta(thing: object) -> bool:
    """Whether this is an enterprise PTA."""
    return hasattr(thing, "pulsarmodels") and hasattr(thing, "get_lnlikelihood")


def pta_models(
    pta: Any, values: Mapping[str, Any], pulsars: Sequence[Pulsar], notes: Notes
) -> dict[str, Pulsar]:
    """The pulsars that the PTA holds, with its noise, timing model and deterministic signals.

    ``values`` fixes its free parameters.
    """
    source = "the enterprise PTA"
    if free := [parameter.name for parameter in pta.params if parameter.name not in values]:
        raise InputError(
            f"{source} has {len(free)} free parameters, such as {free[0]}; "
            "give their values as noise=[pta, values]"
        )
    values = {parameter.name: values[parameter.name] for parameter in pta.params}
    by_name = {canonical_name(pulsar.name): pulsar for pulsar in pulsars}
    models = {}
    with reading(source, "a model whose constants are all set", AttributeError):
        _refuse_correlations(pta, values)
        for collection, residuals in zip(pta.pulsarmodels, pta.get_residuals(), strict=True):
            if pulsar := by_name.get(canonical_name(collection.psrname)):
                rows = _their_rows(pulsar, np.asarray(residuals, float))
                models[pulsar.name] = _modelled(pulsar, collection, values, rows, notes)
            else:
                notes.add(f"{source} also holds pulsars that are not used", collection.psrname)
    if not models:
        raise InputError(f"{source} holds none of the loaded pulsars, such as {pulsars[0].name}")
    return models


def _refuse_correlations(pta: Any, values: Mapping[str, Any]) -> None:
    first: dict[type, Any] = {}
    for collection in pta.pulsarmodels:
        for signal in collection.signals:
            if signal.signal_type != "common basis":
                continue
            other = first.setdefault(type(signal), signal)
            if other is signal or any(one.get_phi(values) is None for one in (other, signal)):
                continue
            if np.any(signal.get_phicross(other, signal, values)):
                raise InputError(
                    f"its signal {signal.signal_id!r} is correlated between pulsars; leave it "
                    "out, and give background=Background(..., correlations='hd')"
                )


def _their_rows(pulsar: Pulsar, residuals: Array) -> Array:
    """The PTA's row for each of our TOAs. enterprise sorts them, and a file need not."""
    if np.array_equal(residuals, pulsar.residuals):
        return np.arange(len(residuals))
    if len(np.unique(residuals)) == len(residuals) == len(pulsar.residuals):
        rows = np.empty(len(residuals), int)
        rows[np.argsort(pulsar.residuals, kind="stable")] = np.argsort(residuals, kind="stable")
        if np.array_equal(residuals[rows], pulsar.residuals):
            return rows
    raise InputError(
        f"it was built on other residuals of {pulsar.name}; read the pulsar objects that built it"
    )


def _modelled(
    pulsar: Pulsar, collection: Any, values: Mapping[str, Any], rows: Array, notes: Notes
) -> Pulsar:
    timing, extra = [np.empty((len(rows), 0))], []
    white = collection.get_ndiag(values)
    if hasattr(white, "Mmat"):  # a MarginalizingTimingModel wraps the white noise
        timing.append(np.asarray(white.Mmat, float)[rows])
        white = white.Nmat
    for signal in collection.signals:
        if (basis := signal.get_basis(values)) is None:
            continue
        columns, variances = np.asarray(basis, float)[rows], np.asarray(signal.get_phi(values))
        if variances.ndim == 2:
            variances, rotation = np.linalg.eigh(variances)
            columns, variances = columns @ rotation, variances.clip(0)
        is_timing = variances >= _UNBOUNDED
        timing.append(columns[:, is_timing])
        if not is_timing.all():
            extra.append(
                BasisNoise(signal.signal_id, columns[:, ~is_timing], variances[~is_timing])
            )
    design = np.hstack(timing)
    if not design.size:
        notes.add("the enterprise PTA has no timing model, so none was marginalised", pulsar.name)
    delay = np.broadcast_to(collection.get_delay(values), len(rows))[rows]
    if delay.any():
        notes.add("the enterprise PTA's deterministic signals were subtracted", pulsar.name)
    pulsar = replace(
        pulsar,
        residuals=pulsar.residuals - delay,
        design_matrix=design,
        dm_measurements=None,  # the PTA's own timing model takes their place
        noise=NoiseModel(extra=tuple(extra)),
    )
    diagonal, epochs = _white_parts(white, len(rows), pulsar.name)
    ours = np.argsort(rows)
    return with_white_noise(pulsar, diagonal[rows], [(ours[at], x) for at, x in epochs], notes)


def _white_parts(white: Any, count: int, name: str) -> tuple[Array, list[Epoch]]:
    """The variances and ECORR epochs in any of the forms that enterprise keeps them in."""
    if sparse.issparse(white):
        matrix = sparse.csr_array(white)
        labels = connected_components(matrix != 0, directed=False)[1]
        groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        epochs = [(rows, float(matrix[rows[0], rows[1]])) for rows in groups if len(rows) > 1]
        diagonal = matrix.diagonal()
        for rows, variance in epochs:
            diagonal[rows] -= variance
    elif hasattr(white, "_slices"):
        shared = white._jvec if hasattr(white, "_jvec") else [x[0, 0] for x in white._blocks]
        pairs = zip(white._slices, shared, strict=True)
        epochs = [(np.arange(count)[rows], float(variance)) for rows, variance in pairs]
        diagonal = np.asarray(white._nvec, float)
    else:
        diagonal, epochs = np.asarray(white, float), []
    if diagonal.shape != (count,) or not (diagonal > 0).all():
        raise InputError(f"it has no measurement noise for some TOAs of {name}")
    _check_white_parts(white, diagonal, epochs, name)
    return diagonal, epochs


def _check_white_parts(white: Any, diagonal: Array, epochs: Sequence[Epoch], name: str) -> None:
    """The parts come from private attributes, so enterprise's own solver must undo them."""
    if not epochs:
        return
    probe = np.cos(np.arange(len(diagonal)))
    product = diagonal * probe
    for rows, variance in epochs:
        product[rows] += variance * probe[rows].sum()
    if not np.allclose(np.ravel(white.solve(product)), probe, rtol=0, atol=1e-6):
        raise InputError(f"its white noise for {name} is not variances and separate ECORR epochs")
