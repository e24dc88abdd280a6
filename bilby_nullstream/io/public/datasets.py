"""The public data sets, and who made them. Their files are listed in public_data.tsv."""

from typing import NamedTuple


class Dataset(NamedTuple):
    """``folders`` are its places in a data folder, the main one first."""

    folders: tuple[str, ...]
    contents: str
    credit: str


DATASETS = {
    "epta-dr2": Dataset(
        ("epta_dr2",),
        "25 pulsars with their noise models, 32 MB",
        "the European Pulsar Timing Array's second data release, as packaged in nanograv/discovery",
    ),
    "dr1-arrays": Dataset(
        ("arrays_dr1",),
        "the four arrays of Table 1 of Goldstein et al. (2018)",
        "J. Goldstein's ptacake, from the EPTA, PPTA, NANOGrav and IPTA data releases",
    ),
    "2mass-galaxies": Dataset(
        ("galaxies",),
        "5,110 nearby massive galaxies",
        "Mingarelli et al. 2017, doi:10.5281/zenodo.838712, from 2MASS",
    ),
    "mdc2": Dataset(
        ("mdc2",),
        "par and tim files of 33 simulated pulsars with one loud binary, and what was injected",
        "the IPTA's second Mock Data Challenge, set 3b, arXiv:1810.10527",
    ),
    "ng15-sample": Dataset(
        ("ng15", "clock"),
        "some of the 15-year pulsars as feather, HDF5, par and tim, with clock files, 21 MB",
        "NANOGrav's 15-year data set; clock files from ipta/pulsar-clock-corrections",
    ),
}
