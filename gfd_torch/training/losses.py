"""What training minimises: the cross-entropy, or a user's function of what it names."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from gfd_torch._naming import named
from gfd_torch.detectors import Detection, estimate_channels
from gfd_torch.simulation import Batch

Loss = Callable[..., Any]
_ALWAYS_OFFERED = ("scores", "decisions", "channels", "true_channels")


def activity_loss(scores: Tensor, activity: Tensor, miss_weight: float) -> Tensor:
    """Cross-entropy, with active devices weighted up so that they are not drowned by idle ones.
    The labels are booleans or probabilities."""
    belief = scores.double() * (1 - 2e-6) + 1e-6  # a score may be exactly 0 or 1
    labels = activity.double()
    return -(labels * miss_weight * belief.log() + (1 - labels) * (-belief).log1p()).mean()


def own_loss(loss: Loss, found: Detection, batch: Batch, threshold: float) -> Tensor:
    """The mean of what `loss` returns. Of two results, the sum of one over the sum of the other."""
    offered = batch.as_dict() | {"scores": found.activity, "decisions": found.activity >= threshold}
    names = named(loss, dict.fromkeys([*_ALWAYS_OFFERED, *offered]), "The loss")
    if "channels" in names:
        offered["channels"] = _channels(found, batch)
    if "true_channels" in names and "true_channels" not in offered:
        raise ValueError("The loss names `true_channels`. Draw the blocks with channels=True.")
    value = loss(**{name: offered[name] for name in names})
    parts = value if isinstance(value, tuple) and len(value) == 2 else [value]
    if not all(isinstance(part, Tensor) and not part.is_complex() for part in parts):
        raise ValueError(
            "The loss must return a real tensor, or two, but it returned "
            f"{getattr(value, 'dtype', type(value).__name__)}. For a complex error, take "
            "error.abs().square()."
        )
    value = (
        parts[0].sum() / parts[1].sum() if len(parts) == 2 else 1.0 * value.sum() / value.numel()
    )
    if not value.isfinite():
        raise ValueError(
            f"The loss is {value.item()}. Look for the logarithm of a score of 0 or 1, or a "
            "division by a batch with no active device, or lower the learning rate."
        )
    return value


def _channels(found: Detection, batch: Batch) -> Tensor:
    """The network's own, or else the linear MMSE estimate with its scores as the activities."""
    if (channels := getattr(found, "channels", None)) is not None:
        return channels
    modelled = vars(batch).keys() & {"line_of_sight", "choice", "delay", "offset", "candidate"}
    if batch.gains is None or modelled:
        raise ValueError(
            "The loss names `channels`, which cannot be estimated from the scores without the "
            'gains, or under a signal model. Let the network return {"activity": scores, '
            '"channels": x}.'
        )
    cooperative = batch.y.dim() == 4
    return estimate_channels(
        *batch[:4], found.activity, found.interference, cooperative=cooperative
    )
