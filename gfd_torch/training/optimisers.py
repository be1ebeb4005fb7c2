"""The optimiser and its schedule: Adam with a warm-up and a cosine decay, or the user's own."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import nn
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from gfd_torch._naming import named, parameters

_WARM_UP = 0.03
_EXAMPLE = "optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.1)"


class Optimisation(NamedTuple):
    optimizer: Optimizer
    schedule: dict[str, Any] | None  # as Lightning takes it

    def advance(self, steps: int, steps_per_epoch: int) -> list[float]:
        """Moves the schedule on as that many steps would, and returns the rate at each."""
        schedule, rates = self.schedule, []
        with warnings.catch_warnings(action="ignore"):  # torch's, that no weight has been stepped
            for step in range(1, steps + 1):
                rates.append(sum(float(group["lr"]) for group in self.optimizer.param_groups))
                if schedule:
                    unit = steps_per_epoch if schedule["interval"] == "epoch" else 1
                    if step % (unit * schedule["frequency"]) == 0:
                        schedule["scheduler"].step()
        return rates


def adam(weights: list[nn.Parameter], learning_rate: float, total_steps: float) -> Any:
    def factor(step: int) -> float:
        if not 0 < total_steps < math.inf:
            return 1.0
        warm = min(1.0, (step + 1) / (_WARM_UP * total_steps))
        return warm * (0.51 + 0.49 * math.cos(math.pi * min(step / total_steps, 1.0)))

    optimizer = Adam(weights, learning_rate, betas=(0.9, 0.99))
    return optimizer, LambdaLR(optimizer, factor)


def arguments_for(make: Callable[..., Any]) -> dict[str, str]:
    """The keywords that it takes after the parameters, each with what is passed for it."""
    if not callable(make):
        raise TypeError(
            f"Expected `optimizer` to be a class, or a function of the parameters, as in "
            f"{_EXAMPLE}, but got {type(make).__name__}."
        )
    bound = getattr(make, "keywords", {})
    if isinstance(getattr(make, "func", make), type) and "lr" in parameters(make):
        return {} if "lr" in bound else {"lr": "learning_rate"}
    names = named(partial(make, []), ("learning_rate", "total_steps"), "`optimizer`")
    return {name: name for name in names if name not in bound}


def optimisation(
    make: Callable[..., Any], weights: list[nn.Parameter], **offered: float
) -> Optimisation:
    """A scheduler steps with the optimiser, unless it comes in a dict that says otherwise."""
    made = make(weights, **{key: offered[name] for key, name in arguments_for(make).items()})
    optimizer, schedule = (
        made if isinstance(made, tuple | list) and len(made) == 2 else (made, None)
    )
    if schedule is not None:
        given = schedule if isinstance(schedule, Mapping) else {"scheduler": schedule}
        schedule = {"interval": "step", "frequency": 1, **given}
    if not isinstance(optimizer, Optimizer) or (
        schedule and getattr(schedule.get("scheduler"), "optimizer", None) is not optimizer
    ):
        raise ValueError(
            f"`optimizer` must return an optimiser, or one and its scheduler, as in {_EXAMPLE}, "
            f"but it returned {' '.join(repr(made).split()):.80}."
        )
    held = {id(one) for group in optimizer.param_groups for one in group["params"]}
    if not held & set(map(id, weights)):
        raise ValueError(f"The optimiser has none of the network's parameters. Write {_EXAMPLE}.")
    if schedule and isinstance(schedule["scheduler"], ReduceLROnPlateau):
        # Lightning would step it after the epoch's checkpoint, so `DetectorTask` does it instead.
        schedule = {"monitor": "val/loss"} | schedule | {"frequency": sys.maxsize}
    return Optimisation(optimizer, schedule)
