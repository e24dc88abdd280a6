"""How the parameters are written on axes."""

LABELS = {
    "ra": (r"$\alpha$", "rad"),
    "dec": (r"$\delta$", "rad"),
    "frequency": ("$f$", "Hz"),
    "amplitude": ("$A$", None),
    "cos_iota": (r"$\cos\iota$", None),
    "psi": (r"$\psi$", "rad"),
    "phase": (r"$\phi_0$", "rad"),
    "chirp_mass": (r"$\mathcal{M}$", r"$M_\odot$"),
    "total_mass": ("$M$", r"$M_\odot$"),
    "mass_ratio": ("$q$", None),
    "eccentricity": ("$e$", None),
    "luminosity_distance": ("$d_L$", "Mpc"),
    "background_log10_amplitude": (r"$\log_{10} A_\mathrm{b}$", None),
    "background_gamma": (r"$\gamma_\mathrm{b}$", None),
}
"""Each parameter's LaTeX label and unit."""
