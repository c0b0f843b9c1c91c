"""The verb `torchinv compare`, which ranks results by their BIC and draws where they differ."""

import logging
from dataclasses import dataclass, field
from typing import Any

from torchinv.cli.keys.inputs import input_paths
from torchinv.cli.keys.schema import MISSING, RunConfig
from torchinv.cli.outputs.console import say
from torchinv.cli.outputs.paths import files_named, output_folder
from torchinv.cli.verbs.plot import FORMATS
from torchinv.data import check_choice
from torchinv.io import atomic_write
from torchinv.report.comparison import compare

log = logging.getLogger(__name__)

#: Several files without a key are compared with each other, and do not make a sweep.
TAKES_ALL_INPUTS = True
_TABLE_FILE = "comparison.txt"


@dataclass
class Config(RunConfig):
    """Rank fits by their BIC, and draw their differences and a map of the preferred model.

    Attributes:
        input: the result files to compare, as [A,B] or without a key, or the folder of a sweep.
        output: the folder for the table and the figures; by default a new one under outputs/.
        figures: whether to draw the figures.
        panels: the maps whose differences are drawn, such as [b_los,velocity]; by default all that
            two fits share.
        log_tau: the log optical depths at which stratified maps are compared, such as [0,-1,-2]; by
            default -1.
        frame: the frame of a time series that the figures show, counted from 0.
        format: the file format of the figures: png, pdf or svg.
    """

    input: Any = MISSING
    figures: bool = True
    panels: list[str] = field(default_factory=list)
    log_tau: list[float] = field(default_factory=list)
    frame: int = 0
    format: str = "png"

    def __post_init__(self) -> None:
        check_choice("format", self.format, FORMATS)


def run(config: Config) -> None:
    """Print the table of the results, and save it with the figures."""
    from torchinv.report.comparison.difference_figures import comparison_figures
    from torchinv.report.style import save_figure

    comparison = compare(input_paths(config))
    table = comparison.table()
    say(table)
    figures: dict[str, Any] = {}
    if config.figures:
        drawn, skipped = comparison_figures(comparison, config.panels, config.log_tau, config.frame)
        figures = {f"{name}.{config.format}": figure for name, figure in drawn.items()}
        for name in skipped:
            maps = "none of the `panels`" if config.panels else "no map"
            log.warning("%s: no difference is drawn: the fits share %s, or no area.", name, maps)
    folder = output_folder(config.output, [_TABLE_FILE, *figures], files_named(config))
    with atomic_write(folder / _TABLE_FILE) as temporary:
        temporary.write_text(table + "\n", "utf-8", "backslashreplace")
    log.info("table: %s", folder / _TABLE_FILE)
    for name, figure in figures.items():
        save_figure(figure, folder / name)
        log.info("figure: %s", folder / name)
