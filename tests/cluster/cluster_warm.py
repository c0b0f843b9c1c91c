"""Imported once by the process that ranks are forked from, so that each need not trace a kernel."""

import torch
from cluster_tools import imager, observed, settings

import torchinv.cli.launch

torch.set_num_threads(1)  # A pool of threads would not survive the fork.
torchinv.invert(observed(imager(shape=(2, 2))), settings=settings(solver={"max_steps": 1}))
