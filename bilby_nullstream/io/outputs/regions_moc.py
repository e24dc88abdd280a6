"""A map's credible regions as multi-order coverage (MOC) files, which observers' tools read."""

import numpy as np
from mocpy import MOC

from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream._version import __version__
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.skymap import SkyMap

FORMAT_VERSION = 1
_FINER_ORDERS = 5  # the last pixel is split, so that even a coarse map's region has its exact area


def write_region(skymap: SkyMap, probability: float, path: PathLike) -> None:
    """Write the smallest region that holds this probability, whole or not at all."""
    inside = skymap.density >= skymap.credible_density(probability)
    region = MOC.from_valued_healpix_cells(
        skymap.uniq[inside].astype(np.uint64),
        skymap.density[inside] * skymap.pixel_areas[inside],
        max_depth=min(skymap.max_order + _FINER_ORDERS, pixels.FINEST_ORDER),
        cumul_to=probability,
        strict=False,
        no_split=False,
    )
    cards = {
        "CREATOR": "bilby_nullstream",
        "VCSVERS": (__version__, "software version"),
        "FMTVERS": (FORMAT_VERSION, "version of this header's layout"),
        "CREDLEV": (probability, "the probability within this region"),
    }
    if "has_evidence" in skymap.meta:
        cards["EVIDENCE"] = (bool(skymap.meta["has_evidence"]), "whether a signal is favoured")
    with atomic_path(path) as scratch:
        region.save(str(scratch), format="fits", fits_keywords=cards)
