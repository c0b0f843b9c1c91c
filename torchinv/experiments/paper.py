"""The experiments of de la Cruz Rodríguez (2019, A&A 631, A153), Sect. 3.3 and Table 1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torchinv.data import Atmosphere, Observation
from torchinv.experiments.instrument import Instrument
from torchinv.experiments.power_spectra import band_recovery
from torchinv.experiments.scoring import SCORED_DEPTH, score
from torchinv.experiments.simulator import add_noise, simulate
from torchinv.report.summary import format_table

#: For each experiment, its scores by name.
Scores = dict[str, dict[str, float]]
#: The file names of the figures, without suffix, in the order of `figures.paper_figures`.
FIGURES = ("data", "maps", "density", "doppler_width", "power", "operators", "hessian")

#: The pixels along each edge that the scores leave out: the radius of the PSFs.
_BORDER = 12
#: For each score in the table, the title of its column and its number format.
_COLUMNS = {
    "chi2": ("chi2", ".2f"),
    "contrast": ("contrast", ".2%"),
    "b_los": ("B_los [G]", ".0f"),
    "b_trans": ("B_trans [G]", ".0f"),
    "velocity": ("v [km/s]", ".3f"),
    "continuum": ("continuum", ".4f"),
    "seconds": ("seconds", ".0f"),
}


@dataclass(frozen=True)
class Experiment:
    """One of the paper's inversions: which data it fits, and by which method.

    Attributes:
        label: its name in figures and tables.
        method: the inversion's method, "pixelwise" or "coupled".
        observation: the key of the observation that it fits, among those that `observe` returns.
        windows: how many of that observation's windows it fits, the sharpest first.
    """

    label: str
    method: str
    observation: str = "observation"
    windows: int = 2

    def select_observation(self, observations: Mapping[str, Observation]) -> Observation:
        """Return the observation that this experiment fits, with only the windows that it uses."""
        observation = observations[self.observation]
        return replace(observation, windows=observation.windows[: self.windows])


#: The paper's three experiments, and the third again with a tenth of the noise (Sect. 4.2).
EXPERIMENTS = {
    "experiment1": Experiment("Experiment 1", "pixelwise", windows=1),
    "experiment2": Experiment("Experiment 2", "pixelwise"),
    "experiment3": Experiment("Experiment 3", "coupled"),
    "low_noise": Experiment("Experiment 3, low noise", "coupled", "observation_low_noise"),
}


def observe(
    instruments: Sequence[Instrument], scene: str | Atmosphere, seed: int = 0, refine: int = 2
) -> tuple[dict[str, Observation], Atmosphere]:
    """Simulate the paper's two observations of one scene. The arguments are those of `simulate`.

    Returns:
        A dictionary with "observation" at the instruments' noise and "observation_low_noise" at a
            tenth of it; and the true atmosphere.
    """
    ideal = [replace(instrument, noise=0.0) for instrument in instruments]
    clean, truth = simulate(ideal, scene, seed=seed, refine=refine)
    sigmas = [instrument.noise * float(truth.continuum().mean()) for instrument in instruments]
    return {
        "observation": add_noise(clean, sigmas, seed),
        "observation_low_noise": add_noise(clean, [sigma / 10 for sigma in sigmas], seed + 1),
    }, truth


def score_experiment(
    model: Atmosphere, truth: Atmosphere, cutoffs: Sequence[float]
) -> dict[str, float]:
    """Return `score` away from the edges, and how well B_los is recovered between two cut-offs.

    The entries `band_power` and `band_correlation` are those of `band_recovery`, between the lowest
    and the highest of the telescopes' `cutoffs`, which are in cycles per arcsec.
    """
    model, truth = model.at_depth(SCORED_DEPTH), truth.at_depth(SCORED_DEPTH)
    scores = score(model, truth, border=min(_BORDER, min(truth.grid.shape) // 8))
    band = (min(cutoffs), max(cutoffs))
    power, correlation = band_recovery(model.b_los, truth.b_los, truth.grid, band)
    return scores | {"band_power": power, "band_correlation": correlation}


def score_table(scores: Scores) -> str:
    """Format the scores as a text table, with a row for the truth and one for each experiment."""
    rows = [["", *(title for title, _ in _COLUMNS.values())]]
    true = {"contrast": scores["experiment3"]["true_contrast"]}
    for name, row in ({"truth": true} | scores).items():
        cells = [f"{row[key]:{form}}" if key in row else "" for key, (_, form) in _COLUMNS.items()]
        rows.append([name, *cells])
    return format_table(rows)
