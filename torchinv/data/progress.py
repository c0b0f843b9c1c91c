"""What a running inversion tells its callbacks."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torchinv.data.atmosphere import Atmosphere


@dataclass(frozen=True)
class Progress:
    """One LM step of a coupled fit, or one batch of a pixel-wise fit.

    Attributes:
        stage: a short name for what is being done.
        step: counts up from 1 across all stages.
        chi2: mean squared weighted residual so far.
        scalars: more figures, under tags such as "chi2/<window>", "penalty", "damping",
            "cg_iterations", "seconds/<part>" and "regularization/<quantity>".
        fraction: how much of the stage is done, where that is known.
        model: makes the present maps; call it only when they are needed.
    """

    stage: str
    step: int
    chi2: float
    scalars: dict[str, float] = field(default_factory=dict)
    fraction: float | None = None
    model: Callable[[], Atmosphere] | None = None


Callback = Callable[[Progress], None]
