"""Progress reports while an inversion runs, and summaries, figures and a viewer afterwards.

`layers` lists the maps that a result, a model or an observation offers, and `pixel` collects the
data of one pixel. Both work for any forward model. The figures, the viewer and the TensorBoard log
draw what they provide. matplotlib is imported only by the modules that draw.
"""

from torchinv.report.comparison import Comparison
from torchinv.report.display import ProgressDisplay
from torchinv.report.summary import describe
from torchinv.report.tensorboard_log import TensorBoardLog
from torchinv.report.viewer import Viewer

__all__ = ["Comparison", "ProgressDisplay", "TensorBoardLog", "Viewer", "describe"]
