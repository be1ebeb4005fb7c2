"""What all priors share."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from gfd_torch._checks import as_tensor
from gfd_torch.priors.polynomial import LogPrior


class Prior(nn.Module):
    """A module whose buffers follow a detector to a CPU or a GPU, but stay in double precision.

    A variance in watts squared can be near 1e-40, which `.float()` would flush to zero.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        return super()._apply(move_only, recurse)

    def arguments(self) -> dict[str, Any]:
        """Plain values that rebuild this prior when passed to its constructor."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        if any(buffer.is_meta for buffer in self.buffers()):
            return ""
        given = {key: value for key, value in self.arguments().items() if value is not None}
        return ", ".join(f"{key}={value!r:.60}" for key, value in given.items())

    def __eq__(self, other: object) -> bool:
        # Equal by value, so that scenarios are. The hash stays nn.Module's, which torch needs.
        return isinstance(other, type(self)) and self.arguments() == other.arguments()

    __hash__ = nn.Module.__hash__


class ActivityPrior(Prior):
    """The base class of distributions over which devices are active.

    One object serves the simulator, which draws from it, and the detectors. A detector keeps its
    own copy, which is in its `state_dict`, moves with it to a GPU, and stays in double precision.

    Any distribution can be written as an `MVBPrior`, so try that before subclassing. A subclass
    implements `log_prior`, `posterior`, `draw`, `repeat` and `arguments`.

    Attributes:
        is_exact: Whether `log_prior` is the law that `draw` follows, and not an approximation.
            Only then is the genie a bound.

    Examples:
        >>> import gfd_torch as gfd
        >>> prior = gfd.IndependentPrior(0.25)
        >>> isinstance(prior, gfd.ActivityPrior)
        True
        >>> prior.marginals(2).round(decimals=2).tolist()
        [0.25, 0.25]
        >>> prior.sample(3, 10, seed=0).shape
        torch.Size([3, 10])
    """

    is_exact = True

    def log_prior(self, num_devices: int, *, exact: bool = False) -> LogPrior:
        """log p(a) of that many devices, up to a constant, which `JointMAP` and `Gibbs` use.

        It is a polynomial in the activities, with the methods `value` and `gradient`. Unless it is
        `exact`, impossible patterns get a small probability ε, so that coordinate descent can pass
        through them.
        """
        raise NotImplementedError

    def posterior(self, llr: Tensor) -> Tensor:
        """Each device's probability of being active, `[..., N]`, as `AMP` and `EP` need it.

        `llr` is independent evidence: log-likelihood ratios of active against idle, `[..., N]`.
        """
        raise NotImplementedError

    def draw(self, num_devices: int, rng: np.random.Generator) -> np.ndarray:
        """One block's activities for the simulator: booleans, `[num_devices]`, drawn with `rng`."""
        raise NotImplementedError

    def repeat(self, num_devices: int, cells: int) -> "ActivityPrior":
        """The prior of `cells` independent cells, each of which has this one and `num_devices`
        devices. It lists the devices cell by cell."""
        raise NotImplementedError

    def ties_devices(self) -> bool:
        """Whether each term of `log_prior` is a group whose devices are all active or all idle."""
        return False

    def sample(self, num_blocks: int, num_devices: int, *, seed: int) -> Tensor:
        """Independent draws of the activities: booleans, `[num_blocks, num_devices]`. The same
        `seed` gives the same draws."""
        self.log_prior(num_devices)
        rng = np.random.default_rng(seed)
        patterns = np.array([self.draw(num_devices, rng) for _ in range(num_blocks)], dtype=bool)
        return torch.from_numpy(patterns.reshape(num_blocks, num_devices))

    def marginals(self, num_devices: int, device: torch.device | str = "cpu") -> Tensor:
        """Each device's prior probability of being active, `[num_devices]`, on the CPU or GPU that
        `device` names."""
        return self.posterior(torch.zeros(num_devices, dtype=torch.float64, device=device))

    def _require_size(self, own: int, given: int) -> None:
        if own != given:
            raise ValueError(
                f"The activity prior describes {own} devices, but there are {given}. Give it "
                "every device in `pilots`; for seven simulated cells use scenario.activity_prior()."
            )


def as_probability(value: Any) -> Tensor:
    """One probability or a vector of them, strictly inside (0, 1)."""
    p = as_tensor("p", value).detach()
    if p.is_complex() or p.dim() > 1 or not p.numel() or not ((p > 0) & (p < 1)).all():
        raise ValueError(
            "Expected `p` to be a probability strictly between 0 and 1, or a vector of them, "
            f"but got {value!r:.60}. For 5%, pass 0.05."
        )
    return p.to("cpu", torch.float64, copy=True)
