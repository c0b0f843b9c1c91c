"""The verbs of the command line, such as `invert` in `torchinv invert`.

Each verb has an entry in `VERBS`, a file `conf/<verb>.yaml`, and a module
`torchinv.cli.verbs.<verb>` with a dataclass `Config` and a function `run(config)`. The docstring of
`Config` is the verb's help. The module imports heavy packages only inside `run`. Several
files without a key make a sweep, unless the module sets `TAKES_ALL_INPUTS`.
"""

from importlib import import_module
from types import ModuleType

#: Each verb with the summary that `torchinv --help` shows.
VERBS = {
    "demo": "simulate a small two-telescope observation, invert it and plot the maps",
    "check": "test the accuracy and speed of this machine's or a cluster's CPUs and GPUs",
    "convert": "turn an instrument's files into an observation file",
    "info": "describe an observation, a result or a model",
    "invert": "fit maps of the magnetic field and the flows to an observation",
    "train": "train a neural network that gives the first guess for an instrument's data",
    "quicklook": "write a trained network's maps and their chi2, without fitting",
    "disambiguate": "resolve the azimuth's 180-degree ambiguity, and add B_r, B_theta and B_phi",
    "plot": "draw a result's maps, spectra and chi2, or an observation",
    "compare": "rank results or a sweep by their BIC, and draw where they differ",
    "view": "explore a result in the browser, and click on its pixels",
    "export": "write a result as FITS, CEA maps, NumPy or netCDF, or for another code",
    "simulate": "simulate an observation of a synthetic Sun, and save the true maps with it",
    "experiment": "repeat the experiments and figures of de la Cruz Rodríguez (2019)",
}


def load_verb(verb: str) -> ModuleType:
    """Import and return the module of `verb`, which has its `Config` and its `run`."""
    return import_module(f"torchinv.cli.verbs.{verb}")
