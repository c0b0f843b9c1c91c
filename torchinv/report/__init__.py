"""Shows inversions: a progress display and a TensorBoard log as they run, figures afterwards.

Only the modules that draw import matplotlib: `maps`, `spectra`, `movie` and `style`.
"""

from torchinv.report.board import TensorBoardLog
from torchinv.report.display import ProgressDisplay
from torchinv.report.summary import describe

__all__ = ["ProgressDisplay", "TensorBoardLog", "describe"]
