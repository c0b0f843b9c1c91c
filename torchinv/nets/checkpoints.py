"""Checkpoints of an unfinished training: the weights, the optimiser's state and the step.

The batches are not stored, since they follow from the seed and the step.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchinv.data import InputError
from torchinv.data.lines import identifying_fields
from torchinv.data.training_settings import TrainingSettings
from torchinv.inversion.setup.job import Job
from torchinv.inversion.setup.noise import sample_rows
from torchinv.nets import storage
from torchinv.nets.network import Network
from torchinv.utils.digests import bytes_digest

#: The entries of a training's identity that the checkpoints of earlier releases do not record.
_OPTIONAL_KEYS = ("atomic data", "start's weights")


def identity(job: Job, settings: TrainingSettings, network: Network) -> dict[str, Any]:
    """Return the JSON-compatible facts that must be the same for a training to be resumed.

    The device, the compile mode and the number of ranks may differ.
    """
    values = {k: v for k, v in asdict(settings).items() if k not in ("device", "compile")}
    observed = job.windows if settings.finetune.steps else ()
    digest = bytes_digest(sample_rows(window).tobytes() for window in observed)
    described = network.description()
    values |= {"instrument": described["instrument"], "input": digest}
    values["atomic data"] = [identifying_fields(line) for line in job.physics.model.survey.lines]
    if described["training"]:  # It goes on from a trained network.
        tensors = (tensor.cpu().numpy().tobytes() for tensor in network.state_dict().values())
        values["start's weights"] = bytes_digest(tensors)
    return json.loads(json.dumps(values | {"start": described["training"]}))


def save(path: Path, identity: Any, step: int, network: Network, optimiser: Optimizer) -> None:
    """Write the state after `step` steps to `path`, with the training's `identity`."""
    tensors = {f"network/{name}": tensor for name, tensor in network.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser/{index}/{name}": tensor for name, tensor in state.items()}
    storage.write(path, storage.CHECKPOINT, tensors, {"identity": identity, "step": step})


def restore(path: Path, identity: Any, network: Network) -> tuple[int, dict[str, Tensor]]:
    """Load a checkpoint's weights into `network`, and refuse one of another `identity`.

    Returns:
        The number of steps taken, and the checkpoint's tensors for `restore_moments`.
    """
    with storage.read(path, storage.CHECKPOINT) as (tensors, description):
        recorded = {k: v for k, v in identity.items() if k in _OPTIONAL_KEYS} | description[
            "identity"
        ]
        if differing := [k for k, v in identity.items() if recorded.get(k) != v]:
            raise InputError(
                f"comes from a training that differs in {', '.join(differing)}. Repeat that "
                "command, or start over with resume=false."
            )
        network.load_state_dict(_with_prefix(tensors, "network/"))
        return int(description["step"]), tensors


def restore_moments(optimiser: Optimizer, tensors: Mapping[str, Tensor]) -> None:
    """Load the optimiser's state from the `tensors` that `restore` returned in the same stage."""
    state: dict[int, dict[str, Tensor]] = {}
    for key, tensor in _with_prefix(tensors, "optimiser/").items():
        index, name = key.split("/")
        state.setdefault(int(index), {})[name] = tensor
    optimiser.load_state_dict(optimiser.state_dict() | {"state": state})


def _with_prefix(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the tensors whose names begin with `prefix`, with that prefix removed."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
