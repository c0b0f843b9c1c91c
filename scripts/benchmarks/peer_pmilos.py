"""Drive a built P-MILOS (IAA-InvCodes/P-MILOS): its serial `milos.x`, set as in its example."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

#: Where torchinv's nine parameters stand among the planes of a P-MILOS model.
PLANES = [1, 5, 6, 2, 3, 0, 4, 7, 8]


def available(checkout: Path | None) -> bool:
    """Whether `checkout` holds the program and its example."""
    return checkout is not None and (checkout / "milos.x").exists() and (checkout / "run").is_dir()


def pixelwise(checkout: Path, window, rest_wavelength: float) -> tuple[np.ndarray, float]:
    """Fit evenly sampled Fe I 6173 spectra on one core. Returns the model and the seconds."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file in ("LINES", "guess.mod"):
            shutil.copy(checkout / "run" / file, folder)
        fits.writeto(folder / "cube.fits", window.stokes.astype(np.float32))
        first, second, *_, last = (window.wavelength - rest_wavelength) * 1e3
        grid = f"offsets in mA\n{'-' * 20}\n1 : {first:.4f}, {second - first:.4f}, {last:.4f}\n"
        (folder / "wavelength.grid").write_text(grid)
        changes = {"Observed profiles": "cube.fits", "PSF file": ""}
        (folder / "run.mtrol").write_text(_edited(checkout / "run" / "pmilos.mtrol", changes))
        began = time.perf_counter()
        command = [checkout.resolve() / "milos.x", "run.mtrol"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - began
        planes = fits.getdata(next(folder.glob("*_mod.fits")))
        return np.moveaxis(planes[PLANES], 0, -1).astype(np.float32), seconds


def _edited(control: Path, changes: dict[str, str]) -> str:
    lines = control.read_text().splitlines()
    for label, value in changes.items():
        k = next(k for k, line in enumerate(lines) if line.startswith(label))
        lines[k] = f"{lines[k].partition(':')[0]}:{value}    !"
    return "\n".join(lines) + "\n"
