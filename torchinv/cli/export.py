"""`torchinv export`: a result becomes a file that other programs read."""

import logging
from dataclasses import dataclass

from torchinv.cli.paths import output_path
from torchinv.cli.schema import MISSING, RunConfig
from torchinv.data import check_choice
from torchinv.io import export, load_result
from torchinv.io.exporting import EXPORTS

log = logging.getLogger(__name__)


@dataclass
class Config(RunConfig):
    """Write a result as FITS, as NumPy arrays, or in pyMilne's or P-MILOS's layout.

    Attributes:
        input: a result file.
        format: fits, numpy, pymilne or pmilos; by default what the output's suffix suggests.
        frame: the one frame of a time series to write.
    """

    input: str = MISSING
    format: str | None = None
    frame: int | None = None


def run(config: Config) -> None:
    """Export `config.input`."""
    check_choice("format", config.format or "fits", EXPORTS)
    output = output_path(config.output, EXPORTS[config.format or "fits"], [config.input])
    export(load_result(config.input), output, config.format, config.frame)
    log.info("wrote %s", output)
