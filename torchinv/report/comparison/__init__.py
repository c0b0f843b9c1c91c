"""Compares fits: ranks them by their BIC, and draws where they differ.

`ranking` holds `compare` and its table, `comparable` decides which fits may be ranked together, and
`difference_figures` draws. Only the last imports matplotlib.
"""

from torchinv.report.comparison.ranking import Comparison, compare

__all__ = ["Comparison", "compare"]
