"""Error bars, the risk by which regularisation weights are chosen, and the BIC of a fit."""
