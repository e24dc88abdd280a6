"""How to read each figure, for someone who has the page and not the manual."""

from collections.abc import Iterable

from bilby_nullstream._text import sentence

_CAPTIONS = {
    "skymap": (
        "The probability that the source lies in each direction. The solid line holds 90% of it, "
        "and the dashed line 50%."
    ),
    "spectrum": (
        "ln B is the evidence for a binary, had its frequency been known beforehand. Some peaks "
        "arise by chance, so judge by the whole search's ln B. 2Fe measures the best fit of an "
        "Earth term alone. In grey bands the timing fit absorbs any signal."
    ),
    "limits": (
        "A binary with a strain h above these limits is ruled out, at 95%. On the left its "
        "direction is unknown, and on the right it is known. Where there is evidence for a signal, "
        "the limit is only the top of that signal's own interval. Stars are pulsars."
    ),
    "hosts": (
        "Above, the galaxies on the map, with the likeliest numbered. Below, the leaders' "
        "probabilities, and the chirp mass that would give the signal at each one's distance."
    ),
    "array": (
        "Each star is a pulsar, as large as its share of the sensitivity. Below are the dates on "
        "which each was observed, and that share."
    ),
    "polarisations": "The two polarisations of the wave, as timing residuals at the Earth.",
    "pp": (
        "If the regions are right, a fraction p of the sources lies within the region of credible "
        "level p, and each curve keeps to the grey bands."
    ),
    "forecast": "A source's median SNR and 90% area (Ω90) in each direction. Stars are pulsars.",
    "comparison": "Where R is over 1, that array's region is larger than the first array's.",
    "new_pulsar": "The factor by which a new pulsar in each direction shrinks the mean 90% area.",
    "horizon": (
        "A binary nearer than the horizon, a luminosity distance, is ruled out at 95%. The density "
        "is of binaries with that chirp mass in one band of frequency, in a comoving volume. A "
        "curve stops where the model cannot describe so heavy a binary. Stars are pulsars."
    ),
    "corner": (
        "The posterior of the binary's parameters, with contours that hold 50% and 90% of it. The "
        "chirp mass is redshifted. Black lines mark any injected values."
    ),
    "waveform": (
        "The band holds 90% of the binary's posterior at each time. The points are binned "
        "residuals, less the timing model and the noise as they are fitted beside that binary. "
        "That fit draws them towards the curve, so judge the evidence by ln B and not by eye."
    ),
    "release_limits": (
        "Where the joined array's curve lies below every release's, joining has gained. A release "
        "alone has limits only at its points, which are some of the same bands."
    ),
    "release_sky_limits": (
        "Brighter is more sensitive. A release sees best near its best pulsars, which are stars, "
        "so others fill in its weak directions."
    ),
    "release_maps": (
        "A real source's position lies in every release's region, nine times in ten. A release "
        "with no evidence shows only where one could hide."
    ),
    "background": (
        "The background's posterior. If the two curves differ, the source and the background are "
        "competing to explain the same power."
    ),
    "dropout": (
        "A real binary's evidence survives the loss of any one pulsar. A point to the left of the "
        "dashed line means that it rests on that pulsar."
    ),
    "validation": (
        "Top: the evidence for a binary, and for each thing that could imitate one. Middle: the "
        "best fit of an Earth term alone, and the null streams, which hold what that leaves. A "
        "real binary's pulsar terms fill them, and move that fit's position. Bottom: each pulsar's "
        "part."
    ),
    "red_noise": (
        "An interval that stretches far left means that the pulsar shows no red noise. One that "
        "moves left with the binary was the binary's signal, taken for noise."
    ),
    "noise": (
        "Each pulsar has two panels. Its residuals over their expected size should lie in the grey "
        "band 95% of the time, and its spectrum should scatter about the black line."
    ),
    "residuals": "Residuals over their expected size should lie in the grey band 95% of the time.",
    "targets": (
        "Each point is one candidate. It needs ln B above the dashed line to be detected. Heavier "
        "or louder binaries than the triangles are ruled out, at 95%."
    ),
}


def caption(figure: str, title: str = "", warnings: Iterable[str] = ()) -> str:
    """The title of the figure of this name, how to read it, and its warnings in full."""
    said = [*map(sentence, title.splitlines()), _CAPTIONS.get(figure.partition("_page")[0], "")]
    return " ".join(filter(None, [*said, *(sentence(f"Warning: {one}") for one in warnings)]))
