"""The verb `torchinv export`, which writes a result in a format that other programs read."""

import logging
from dataclasses import dataclass

from torchinv.cli.keys.schema import MISSING, RunConfig
from torchinv.cli.outputs.paths import output_path
from torchinv.data import check_choice
from torchinv.io import export, file_kind, load_model, load_result
from torchinv.io.exports.exporting import EXPORTS

log = logging.getLogger(__name__)


@dataclass
class Config(RunConfig):
    """Write a result as FITS, as CEA maps, as NumPy or netCDF arrays, or in another code's layout.

    Attributes:
        input: the result or model file to export.
        format: the format to write: fits, cea (maps in the cylindrical equal-area projection),
            numpy, netcdf, pymilne, pmilos or sir; by default the suffix of `output` decides.
        frame: the index of the one frame of a time series to write, counted from 0.
        cea_step: the side of a pixel of the CEA maps in degrees; by default 0.03, or about the
            data's own if that is below 0.025 or above 0.1.
        pixel: the pixel [row,column] whose atmosphere a SIR .mod file is to hold.
    """

    input: str = MISSING
    format: str | None = None
    frame: int | None = None
    cea_step: float | None = None
    pixel: list[int] | None = None


def run(config: Config) -> None:
    """Read the result file `config.input`, and write it in the chosen format."""
    check_choice("format", config.format or "fits", EXPORTS)
    output = output_path(config.output, EXPORTS[config.format or "fits"], [config.input])
    is_result = file_kind(config.input) in ("result", "observation")  # The latter is refused.
    result = load_result(config.input) if is_result else load_model(config.input)
    export(result, output, config.format, config.frame, config.cea_step, config.pixel)
    log.info("wrote %s", output)
