"""Writes the rows of a Kurucz list for tests."""


def kurucz_row(
    wavelength,
    log_gf=-1.0,
    code=26.0,
    lower=(29732.734, 1, "5Dsp3P z5P", 2487),
    upper=(0, "s6D)5s e5D", 0),
    damping=(8.08, -5.4, -7.54),
    fractions=(0, 0),
    is_upper_first=False,
    index=1.000277,
):
    """One row in Kurucz's Fortran format, for a line at `wavelength` Å.

    `lower` is (energy in 1/cm, J, label, 1000 g), and `upper` lacks the energy, which follows from
    the wavelength and the refractive `index`.
    """
    levels = [lower, (abs(lower[0]) + 1e8 / (index * wavelength), *upper)]
    levels = levels[::-1] if is_upper_first else levels
    return (
        f"{wavelength / 10:11.4f}{log_gf:7.3f}{code:6.2f}"
        + "".join(f"{energy:12.3f}{j:5.1f} {label:<10}" for energy, j, label, _ in levels)
        + "".join(f"{value:6.2f}" for value in damping)
        + "K17  0 0"
        + "".join(f"{56 if value else 0:3d}{value:6.3f}" for value in fractions)
        + f"{0:5d}{0:5d}{'':10}{levels[0][3]:5d}{levels[1][3]:5d}{0:6d}\n"
    )
