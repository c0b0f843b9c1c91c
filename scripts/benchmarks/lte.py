"""Prints the figures of docs/lte.md.

    python scripts/benchmarks/lte.py DATA [CASE ...] [--quick] [--figure FILE]

DATA holds lte/, hinode/ and outside/. Times are CPU seconds, so set OMP_NUM_THREADS=1 to compare
with SIR.
"""

import argparse
import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import torch
from matplotlib.figure import Figure

import torchinv
from torchinv.data.lines import catalogue
from torchinv.models.lte import continuum, hydrostatics, medium
from torchinv.models.lte.equation_of_state import elements

DEPTHS = (0.0, -0.8, -2.0)
MAPS = ("temperature", "b_los", "velocity")
#: The atomic numbers of `elements`, in its order.
NUMBERS = (2, 3, 6, 7, 8, 10, 11, 12, 13, 14, 16, 19, 20, *range(21, 31), 38, 39, 40, 56)
#: Fe I 6302 with the log gf that SPINOR was given. That of Fe I 6301 is torchinv's.
SPINOR_LINE = """
[fe6302]
wavelength = 6302.4931
j = [1, 0]
g = [2.49, 0]
log_gf = -0.968
species = "Fe I"
energy = 3.686
terms = ["z 5P*", "e 5D"]
abo = [856, 0.240]
"""


def invert(observation, method, **model):
    """The result, and the CPU seconds that it took."""
    began = time.process_time()
    result = torchinv.invert(observation, method, model={"physics": "lte"} | model)
    return result, time.process_time() - began


def invert_as_sir(observation, method):
    """As `invert`, with the classical radiative damping that SIR gives every line."""
    lines = (Path(torchinv.__file__).parent / "data" / "lines.toml").read_text().splitlines(True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lines.toml"
        path.write_text("".join(line for line in lines if not line.startswith("radiative_width")))
        return invert(observation, method, catalogue=str(path))


def atmosphere(path: Path, group: str = "model") -> torchinv.Atmosphere:
    with h5py.File(path) as file:
        maps = {name: file[group][name][()] for name in torchinv.LTE.rows}
        grid = torchinv.Grid(maps["temperature"].shape[:2])
        return torchinv.Atmosphere(maps, grid, log_tau=file["log_tau"][()])


def errors(model, truth) -> np.ndarray:
    """(maps, depths, ny, nx)."""
    pairs = [(model.at_depth(depth), truth.at_depth(depth)) for depth in DEPTHS]
    return np.array([[found[name] - true[name] for found, true in pairs] for name in MAPS])


def show(label: str, table: np.ndarray) -> None:
    rows = (f"{n} {' '.join(f'{v:.3g}' for v in row)}" for n, row in zip(MAPS, table, strict=True))
    print(f"  {label} at log tau {DEPTHS}: {'; '.join(rows)}", flush=True)


def pixel_chi2(observation, result) -> np.ndarray:
    window = observation.windows[0]
    residual = (result.fits[window.name].stokes - window.stokes) / window.sigma
    return np.nanmean(residual**2, (-2, -1))


def tiled(observation, rows: int, columns: int):
    """Mirrored, so that a scene stays continuous."""
    window = observation.windows[0]
    ny, nx = window.stokes.shape[:2]
    stokes = np.pad(window.stokes, [(0, rows - ny), (0, columns - nx), (0, 0), (0, 0)], "symmetric")
    return replace(observation, windows=(replace(window, stokes=stokes),))


def profiles(data: Path, options) -> None:
    with h5py.File(data / "lte" / "reference_profiles.h5") as file:
        rows = torch.tensor(np.stack([file[name] for name in torchinv.LTE.rows], 1))
        pressure, mu = torch.tensor(file["gas_pressure"][()]), file["mu"][()]
        mixture = {
            k: float(file["abundance"][z - 1]) for k, z in zip(elements(), NUMBERS, strict=True)
        }
        for group in (file[name] for name in ("fe6301_fe6302", "fe6173", "fe15648")):
            atomic = zip(
                *(group.attrs[k] for k in ("lines", "g_lower", "g_upper", "log_gf")), strict=True
            )
            lines = [  # SIR's radiative damping is the classical one.
                replace(catalogue()[n], g=(g0, g1), log_gf=gf, radiative_width=None)
                for n, g0, g1, gf in atomic
            ]
            error = -group["stokes"][()]
            for value in set(mu):
                forward = torchinv.LTE(
                    group["wavelength"], lines, file["log_tau"], value, abundances=mixture
                )
                error[mu == value] += forward(rows[mu == value], pressure[mu == value]).numpy()
            print(
                f"{group.name[1:]}: largest difference {abs(error).max():.1e}, rms "
                f"{np.sqrt(np.mean(error**2)):.1e}, in I {np.sqrt(np.mean(error[:, 0] ** 2)):.1e}"
            )


def profiles_as_sir(data: Path, options) -> None:
    """With SIR's H- free-free opacity, which has one factor of theta too many."""
    right = continuum.anion_free_free
    with patch.object(continuum, "anion_free_free", lambda theta, w: theta * right(theta, w)):
        forget_opacities()
        profiles(data, options)
    forget_opacities()


def forget_opacities() -> None:
    for module in (hydrostatics, medium):
        for function in vars(module).values():
            getattr(function, "cache_clear", int)()


def pixels(data: Path, options) -> None:
    observation, path = torchinv.load(data / "lte" / "pixels.h5"), data / "lte" / "pixels_truth.h5"
    result, seconds = invert_as_sir(observation, "pixelwise")
    chi2, truth = pixel_chi2(observation, result), atmosphere(path)
    print(
        f"pixels: median chi2 {np.median(chi2):.3f}, {100 * np.mean(chi2 < 1.5):.1f} % below 1.5, "
        f"{seconds:.1f} s"
    )
    ours, theirs = (abs(errors(m, truth)) for m in (result.model, atmosphere(path, "sir/model")))
    show("median errors", np.median(ours, (2, 3)))
    show("over SIR's", np.median(ours, (2, 3)) / np.median(theirs, (2, 3)))
    depths = [abs(result.model.log_tau - depth).argmin() for depth in DEPTHS]
    sigma = np.array([[result.uncertainty[name][..., k] for k in depths] for name in MAPS])
    show("within one sigma", (ours < sigma).mean((2, 3)))


def speed(data: Path, options) -> None:
    observation, size = torchinv.load(data / "lte" / "pixels.h5"), 32 if options.quick else 64
    invert(tiled(observation, 16, 16), "pixelwise")  # compiles
    result, seconds = invert(tiled(observation, size, size), "pixelwise")
    print(f"speed: {seconds / size**2:.4f} s a pixel on {size} x {size}, chi2 {result.chi2:.3f}")


def scene(data: Path, options) -> None:
    observation = torchinv.load(data / "lte" / "scene.h5")
    truth, found = atmosphere(data / "lte" / "scene_truth.h5"), {}
    for method in ("coupled", "pixelwise"):
        result, seconds = invert(observation, method)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"scene, {method}: chi2 {result.chi2:.3f}, {seconds:.0f} s, {peak:.2f} GB so far")
        found[method] = np.sqrt(np.mean(errors(result.model, truth) ** 2, (2, 3)))
        show("rms errors", found[method])
    show("coupled over pixel-wise", found["coupled"] / found["pixelwise"])


def scaling(data: Path, options) -> None:
    observation = torchinv.load(data / "lte" / "scene.h5")
    for shape in ((48, 48), (48, 96) if options.quick else (144, 160)):
        result, seconds = invert(tiled(observation, *shape), "coupled")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"scaling, {shape}: {seconds / np.prod(shape):.4f} s a pixel, chi2 {result.chi2:.3f}, "
            f"{result.statistics['steps']} steps, {peak:.2f} GB",
            flush=True,
        )


def hinode(data: Path, options) -> None:
    """Three real slits across a sunspot, beside Milne-Eddington."""
    observation = torchinv.load(data / "hinode" / "sp_20120704")
    (window,) = observation.windows
    lte, seconds = invert(observation, "pixelwise")
    results = {"Milne-Eddington": torchinv.invert(observation, "pixelwise"), "LTE": lte}
    light, v = window.stokes[..., 0, :5].mean(-1), window.stokes[..., 3, :]
    v = v - v[..., [*range(5), *range(-8, 0)]].mean(-1, keepdims=True)  # residual crosstalk
    is_umbra, is_polarised = light < 0.4, abs(v).max(-1) > 0.03
    for name, result in results.items():
        fit = result.fits[window.name]
        found, seen = (s.sum(-1) / abs(s).sum(-1) for s in (fit.stokes[..., 3, :], v))
        miss, size = (np.std(a[is_polarised]) for a in (found - seen, seen))
        print(
            f"hinode, {name}: median chi2 {np.nanmedian(fit.chi2):.2f}, where V exceeds 3 % "
            f"{np.median(fit.chi2[is_polarised]):.2f}; V's area asymmetry of {size:.3f} rms is "
            f"missed by {miss:.3f}"
        )
    level = lte.model.at_depth(0)
    umbra = (np.median(level[name][is_umbra]) for name in ("temperature", "field_strength"))
    print("  umbra at log tau 0: {:.0f} K, {:.0f} G;".format(*umbra), f"{seconds:.0f} s")
    if options.figure:
        gain = results["Milne-Eddington"].fits[window.name].chi2 - lte.fits[window.name].chi2
        excess = np.where(is_polarised, gain, 0)
        draw_slit(window, results, np.unravel_index(excess.argmax(), light.shape), options.figure)


def draw_slit(window, results, pixel, path: Path) -> None:
    """The pixel's slit, and its own spectra."""
    figure = Figure((10, 6), layout="constrained")
    axes = figure.subplot_mosaic([["temperature", "I"], ["field_strength", "V"], ["chi2", "V"]])
    (row, column), model = pixel, results["LTE"].model
    along = np.arange(window.shape[0]) * window.pixel_scale[0]
    for name, label in (("temperature", "T [K]"), ("field_strength", "B [G]")):
        for depth, colour in zip(DEPTHS, ("0.1", "0.45", "0.75"), strict=True):
            values = model.at_depth(depth)[name][:, column]
            axes[name].plot(along, values, color=colour, lw=0.8, label=f"log τ = {depth:g}")
        axes[name].set_ylabel(label)
    for name, result in results.items():
        fit = result.fits[window.name]
        axes["chi2"].semilogy(along, fit.chi2[:, column], lw=0.8, label=name)
        for s in "IV":
            axes[s].plot(window.wavelength, fit.stokes[pixel]["IQUV".index(s)], lw=1)
    for s in "IV":
        axes[s].plot(window.wavelength, window.stokes[pixel]["IQUV".index(s)], "k.", ms=3)
        axes[s].set_ylabel(f"Stokes {s}")
        axes[s].ticklabel_format(useOffset=False)
    axes["I"].set_title(f'Where LTE gains most, at {along[row]:.0f}"')
    axes["V"].set_xlabel("Wavelength [Å]")
    axes["chi2"].set(xlabel="Along the slit [arcsec]", ylabel="χ²")
    axes["temperature"].legend(fontsize="small")
    axes["chi2"].legend(fontsize="small")
    figure.savefig(path, dpi=90)


def spinor(data: Path, options) -> None:
    """Hinode's quiet Sun beside SPINOR's fit: as it is read, and then with SPINOR's own inputs."""
    folder = data / "outside" / "hinode_spinor"
    path = folder / "hinode4d.20130912.sample.fits"
    theirs = torchinv.load_model(folder / "inverted_atmos_maptau.1.fits")

    def compare(label, observation, names=MAPS[:1], **model):
        result = invert(observation, "pixelwise", **model)[0]
        print(f"spinor, {label}: chi2 {result.chi2:.2f}")
        print_beside(result, theirs, names)
        return result

    plain = torchinv.load(path)
    result = compare("as it is", plain, MAPS)
    sigma = result.fits["hinode4d"].sigma
    print(f"  estimated noise {sigma.ravel()}")
    for depth in np.arange(4, -13, -2) / 10:
        ours, other = (m.at_depth(depth + 1e-6)["temperature"] for m in (result.model, theirs))
        print(f"  mean difference in temperature at {depth:4g}: {np.mean(ours - other):+.0f}")
    if options.quick:
        return
    compare("with the field's own continuum", torchinv.load(path, normalize=True))
    blurred = torchinv.load(path, spectral_fwhm=0.025)  # as in the preset hinode_sp
    compare("with the spectral profile", blurred)
    with tempfile.TemporaryDirectory() as scratch:
        lines = Path(scratch) / "lines.toml"
        lines.write_text(SPINOR_LINE)
        iron = {"abundances": {"Fe": 7.44}}
        atoms = {"catalogue": str(lines), "options": iron}
        compare("and SPINOR's log gf and abundance", blurred, **atoms)
        nodes = dict.fromkeys(MAPS[::2], sorted(DEPTHS)) | {"b_los": 1, "b_trans": 1}
        few = {"options": iron | {"nodes": nodes, "smoothness": 0}, "fixed": {"microturbulence": 0}}
        compare("and three nodes, without microturbulence", blurred, **atoms | few)

        # With SPINOR's atmosphere as the truth, no difference of physics or calibration is left.
        made = torchinv.synthesize(theirs, blurred, model={"physics": "lte"} | atoms).windows[0]
        seen = blurred.windows[0].stokes
        chi2 = np.mean(((made.stokes - seen) / sigma) ** 2)
        ratio = made.stokes[..., 0, :8].mean() / seen[..., 0, :8].mean()
        print(f"spinor, its atmosphere in torchinv: chi2 {chi2:.2f}, continuum x {ratio:.4f}")
        noisy = made.stokes + sigma * np.random.default_rng(0).normal(size=seen.shape)
        known = replace(blurred, windows=(replace(made, stokes=noisy, sigma=sigma),))
        compare("those spectra with noise", known, **atoms)
        compare("those spectra with noise, on three nodes", known, **atoms | few)


def print_beside(result, theirs, names) -> None:
    for name in names:
        for depth in DEPTHS:
            ours, other = (model.at_depth(depth)[name].ravel() for model in (result.model, theirs))
            sigma = result.uncertainty[name][..., abs(result.model.log_tau - depth).argmin()]
            print(
                f"  {name} at {depth:4g}: mean {ours.mean():.4g}, SPINOR's {other.mean():.4g}; "
                f"difference {np.mean(ours - other):+.3g}, rms "
                f"{np.sqrt(np.mean((ours - other) ** 2)):.3g}; correlation "
                f"{np.corrcoef(ours, other)[0, 1]:.2f}; median error {np.median(sigma):.2g}",
                flush=True,
            )


CASES = {
    case.__name__: case
    for case in (profiles, profiles_as_sir, pixels, speed, scene, scaling, hinode, spinor)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--figure", type=Path, help="where `hinode` draws its fits")
    arguments = parser.parse_args()
    for name in arguments.cases:
        print(f"== {name}", flush=True)
        CASES[name](arguments.data, arguments)
