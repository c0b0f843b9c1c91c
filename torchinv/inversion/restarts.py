"""Other places from which to start a pixel that fits badly."""

import torch
from torch import Tensor

from torchinv.inversion.job import Job


def random_guesses(job: Job, x: Tensor, generator: torch.Generator) -> Tensor:
    """New unknowns (p, m) that keep of `x` only what any fit gets about right.

    Those are the continuum, and roughly the velocity and the longitudinal field.
    """
    # Drawn on the CPU, so that every device sees the same numbers.
    noise = torch.randn(x.shape, generator=generator, device="cpu", dtype=torch.float32).to(x)
    coordinates = job.coordinates
    starts = job.tensor([parameter.start for parameter in coordinates.parameters])[:, None]
    guess = starts.repeat(1, x.shape[1])
    if job.custom is not None:
        return coordinates.encode(guess) + noise
    fitted = torch.where(x.isfinite().all(0), coordinates.decode(x), guess)
    along = (fitted[0] * fitted[1].deg2rad().cos()).clamp(-3000, 3000) + 300 * noise[0]
    across = 200 + 800 * noise[1].abs()
    guess[0], guess[1] = torch.hypot(along, across), torch.atan2(across, along).rad2deg()
    guess[2] = fitted[2] + 45 * noise[2] if job.sees_azimuth else 0
    guess[3] = fitted[3].clamp(-8, 8) + noise[3]
    guess[4:7] *= (noise[4:7] * noise.new_tensor([[0.25], [0.7], [0.5]])).exp()
    continuum = fitted[7] + job.observation.mu * fitted[8]
    guess[7], guess[8] = 0.25 * continuum, 0.75 * continuum / job.observation.mu
    return coordinates.encode(guess)


def best_neighbours(chi2: Tensor, index: Tensor) -> Tensor:
    """For each flat `index` into `chi2` (nt, ny, nx), the best pixel of the 3 x 3 around it."""
    quality = -chi2.nan_to_num(torch.inf, torch.inf)
    _, where = torch.nn.functional.max_pool2d(quality, 3, 1, 1, return_indices=True)
    size = chi2[0].numel()
    return where.flatten()[index] + index // size * size
