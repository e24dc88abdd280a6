"""Limits for 3C 66B and OJ 287 with eccentric orbits, beside the published ones.

PPTA DR3 needs tempo2.
"""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import bilby_nullstream as bn
from bilby_nullstream.physics.binary import chirp_fraction

warnings.simplefilter("ignore", bn.ResultWarning)
data = Path(os.environ["BILBY_NULLSTREAM_DATA"])
listed = {one.name: one for one in bn.read_targets(data / "targets", frequency_of="wave")}
CASES = [
    ("3C66B", "ng15_60", (0.0, 0.4), "a chirp mass under 1.81e9 (arXiv:2309.17438)"),
    ("OJ287", "ppta_dr3", (0.0, 0.657), "a total mass under 5.25e10 (arXiv:2604.13173)"),
]

for name, release, given, published in CASES:
    noise = {"noise": data / "ng15/v1p1_all_dict.json"} if release == "ng15_60" else {}
    each = [replace(listed[name], name=f"e = {e}", eccentricity=e) for e in given]
    each.append(replace(listed[name], name="e free"))
    table = bn.targets(bn.read_array(data / release, **noise), each, eccentric=True).table
    print(f"{name} in {release}. Published: {published}")
    for row in table:
        total = row["rest_chirp_mass_limit"] / chirp_fraction(1.0)
        print(
            f"{row['name']}: ln B = {row['log_bayes_factor']:.2f}, chirp mass < "
            f"{row['chirp_mass_limit']:.3g} ± {row['chirp_mass_limit_error']:.1g}, or in its own "
            f"frame equal masses of {total:.3g} in all. Set by the prior: {row['set_by_prior']}",
            flush=True,
        )
    assert not table["detected"].any()
