"""The paper's two instances of correlated activity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import require_integer, require_number
from gfd_torch.priors.base import ActivityPrior, as_probability
from gfd_torch.priors.inference import TableCache
from gfd_torch.priors.polynomial import LogPrior, pad_members

_IMPOSSIBLE = 1e-300


def _mixed_probability(p: Tensor, size: Tensor, epsilon: float | None, exact: bool) -> Tensor:
    """ε, the probability given to a group that is partly active.

    Descent moves one device at a time, so it must pass through such states. A smaller ε raises the
    barrier between all-off and all-on, until descent sticks. docs/paper.md has the tuning.
    """
    if exact or epsilon is not None:
        return torch.full_like(p, _IMPOSSIBLE if exact else epsilon or 0.0)
    return torch.minimum(p, 1 - p) * (0.03 * 0.22 ** (size - 2)).clamp(1e-6, 0.03)


def _check_epsilon(epsilon: float | None, p: Tensor) -> float | None:
    if epsilon is None:
        return None
    why = "A mixed group must be less likely than a whole one; None picks a tuned value."
    limit = torch.minimum(p, 1 - p).min().item()
    return require_number("epsilon", epsilon, 0, limit, above=True, why=why)


def _indices(group: Any) -> list[int]:
    listed = list(group)
    if any(isinstance(device, complex) or device != int(device) for device in listed):
        raise ValueError(f"Expected `groups` to hold whole numbers, but got {group!r:.60}.")
    return [int(device) for device in listed]


def _consecutive(num_devices: int, size: int, device: torch.device | str) -> Tensor:
    if num_devices % size:
        raise ValueError(
            f"{num_devices} devices do not divide into groups of {size}. Change the number of "
            "devices, or list unequal groups with GroupPrior(p, groups=...)."
        )
    return torch.arange(num_devices, device=device).view(-1, size)


class PairPrior(ActivityPrior):
    """Devices that are active in correlated pairs: 0 with 1, 2 with 3, and so on.

    Pairs are independent of each other, and N must be even. With correlation η, a pair has

        P(both) = p² + η p (1 - p),   P(only the first) = P(only the second) = (1 - η) p (1 - p).

    This is one of Jiang and Cui's two instances of correlated activity.

    Args:
        p: Each device's probability of being active, strictly between 0 and 1.
        correlation: η, the correlation coefficient within a pair, at most 1. It may be negative, as
            far as p allows. At 1 this is `GroupPrior(p, 2)`. Coordinate descent can stick just
            below 1, so use 1 there.
        epsilon: As for `GroupPrior`. It is used only if `correlation` is 1.

    Examples:
        >>> import gfd_torch as gfd
        >>> active = gfd.PairPrior(0.3, correlation=0.5).sample(1, 20_000, seed=0)
        >>> round(active.view(-1, 2).T.double().corrcoef()[0, 1].item(), 1)
        0.5
    """

    p: Tensor
    correlation: Tensor

    def __init__(self, p: float, correlation: float, *, epsilon: float | None = None) -> None:
        super().__init__()
        self.register_buffer("p", as_probability(require_number("p", p, 0, 1)))
        least = -min(p, 1 - p) / max(p, 1 - p)
        why = f"No pair with p = {p:g} has a correlation outside that range."
        eta = require_number("correlation", correlation, least, 1, above=True, why=why)
        self.register_buffer("correlation", self.p.new_tensor(eta))
        self.epsilon = _check_epsilon(epsilon, self.p)
        self._cached = TableCache()

    def arguments(self) -> dict[str, Any]:
        return {"p": self.p.item(), "correlation": self.correlation.item(), "epsilon": self.epsilon}

    def log_prior(self, num_devices: int, *, exact: bool = False) -> LogPrior:
        members = _consecutive(num_devices, 2, self.p.device)
        neither, one, both = self._states()
        one = torch.where(
            one > 0, one, _mixed_probability(self.p, self.p.new_tensor(2), self.epsilon, exact)
        )
        linear = (one / neither).log().expand(num_devices)
        coefficient = ((both * neither).log() - 2 * one.log()).expand(len(members))
        return LogPrior(
            linear, members, coefficient, torch.zeros_like(coefficient, dtype=torch.bool)
        )

    def posterior(self, llr: Tensor) -> Tensor:
        def build() -> tuple[Tensor, ...]:
            partners = _consecutive(llr.shape[-1], 2, llr.device).flip(-1).flatten()
            return partners, *(state.log().to(llr) for state in self._states())

        partners, neither, one, both = self._cached.like(llr, [self.p, self.correlation], build)
        partner = llr[..., partners]
        on, off = torch.logaddexp(one, both + partner), torch.logaddexp(neither, one + partner)
        return (llr + on - off).sigmoid()

    def draw(self, num_devices: int, rng: np.random.Generator) -> np.ndarray:
        neither, one, both = self._cached.get(
            "draw", [self.p, self.correlation], lambda: [state.item() for state in self._states()]
        )
        state = rng.choice(4, num_devices // 2, p=[neither, one, one, both])
        return np.stack([state & 1, state >> 1], -1).ravel().astype(bool)

    def repeat(self, num_devices: int, cells: int) -> ActivityPrior:
        return self

    def ties_devices(self) -> bool:
        return bool(self.correlation == 1)

    def _states(self) -> tuple[Tensor, Tensor, Tensor]:
        one = (1 - self.correlation) * self.p * (1 - self.p)
        return 1 - self.p - one, one, self.p - one


class GroupPrior(ActivityPrior):
    """Groups of devices that are all active or all idle, independently of other groups.

    This is one of Jiang and Cui's two instances of correlated activity. Maximum a posteriori (MAP)
    detection changes one device at a time, so it gives a partly active group a small probability ε.
    Up to a constant, a group with activities a then has

        log p(a) = log((1 - p) / ε) Π (1 - a_n) + log(p / ε) Π a_n.

    The simulator, `Gibbs`, `AMP` and `EP` use the exact prior, with no ε.

    Args:
        p: The probability that a group is active: a float, or one for each group.
        group_size: Groups are consecutive runs of this many devices. It must divide N.
        groups: In place of `group_size`, lists of device indices that hold each device once.
        epsilon: ε, at most min(p, 1 - p). Too small a value traps coordinate descent, and too large
            a one weakens the prior. None picks one by group size, to suit `schedule="fast"`.

    Examples:
        >>> import gfd_torch as gfd
        >>> prior = gfd.GroupPrior(0.5, group_size=4)
        >>> prior.sample(50, 8, seed=0).view(-1, 4).sum(-1).unique().tolist()
        [0, 4]
        >>> unequal = gfd.GroupPrior([0.1, 0.2], groups=[[0, 1, 2], [3, 4]], epsilon=1e-4)
        >>> unequal.marginals(5).round(decimals=2).tolist()
        [0.1, 0.1, 0.1, 0.2, 0.2]
    """

    p: Tensor

    def __init__(
        self,
        p: float | Sequence[float] | Tensor,
        group_size: int | None = None,
        *,
        groups: Sequence[Sequence[int]] | None = None,
        epsilon: float | None = None,
    ) -> None:
        super().__init__()
        if (group_size is None) == (groups is None):
            raise ValueError("GroupPrior takes exactly one of `group_size` and `groups`.")
        self.register_buffer("p", as_probability(p))
        self.epsilon = _check_epsilon(epsilon, self.p)
        self._cached = TableCache()
        self.group_size = None if group_size is None else require_integer("group_size", group_size)
        self.groups = [_indices(group) for group in (() if groups is None else groups)]
        listed = sorted(device for group in self.groups for device in group)
        if groups is not None and not (
            listed and all(self.groups) and listed == list(range(len(listed)))
        ):
            raise ValueError(
                "Expected `groups` to be non-empty lists that hold each device 0, 1, ..., N-1 "
                "exactly once. Give a lone device a group of its own."
            )

    def arguments(self) -> dict[str, Any]:
        return {
            "p": self.p.tolist(),
            "group_size": self.group_size,
            "groups": self.groups or None,
            "epsilon": self.epsilon,
        }

    def log_prior(self, num_devices: int, *, exact: bool = False) -> LogPrior:
        members, _, p = self._layout(num_devices, self.p.device)
        mixed = _mixed_probability(p, (members >= 0).sum(-1).to(p), self.epsilon, exact)
        coefficient = torch.cat([p / mixed, (1 - p) / mixed]).log()
        flipped = torch.arange(2 * len(p), device=p.device) >= len(p)
        return LogPrior(p.new_zeros(num_devices), members.repeat(2, 1), coefficient, flipped)

    def posterior(self, llr: Tensor) -> Tensor:
        def build() -> tuple[Tensor, ...]:
            members, group_of, p = self._layout(llr.shape[-1], llr.device)
            return members, members < 0, group_of, p.logit().to(llr)

        members, padding, group_of, log_odds = self._cached.like(llr, [self.p], build)
        evidence = llr[..., members].masked_fill(padding, 0.0).sum(-1)
        return (evidence + log_odds).sigmoid()[..., group_of]

    def draw(self, num_devices: int, rng: np.random.Generator) -> np.ndarray:
        def build() -> list[np.ndarray]:
            return [part.numpy() for part in self._layout(num_devices, "cpu")]

        _, group_of, p = self._cached.get(("draw", num_devices), [self.p], build)
        return (rng.random(len(p)) < p)[group_of]

    def ties_devices(self) -> bool:
        return True

    def repeat(self, num_devices: int, cells: int) -> ActivityPrior:
        starts = range(0, cells * num_devices, num_devices)
        groups = [[start + i for i in group] for start in starts for group in self.groups]
        p = self.p.repeat(cells) if self.p.dim() else self.p
        return GroupPrior(p, self.group_size, groups=groups or None, epsilon=self.epsilon)

    def _layout(
        self, num_devices: int, device: torch.device | str
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each group's devices, each device's group, and each group's probability."""
        if self.group_size:
            members = _consecutive(num_devices, self.group_size, device)
        else:
            self._require_size(sum(map(len, self.groups)), num_devices)
            members = pad_members(self.groups).to(device)
        if self.p.dim() and len(self.p) != len(members):
            raise ValueError(
                f"Expected `p` to be a float or one per group ({len(members)}), "
                f"but got {len(self.p)} values."
            )
        group_of = members.flatten().argsort()[-num_devices:] // members.shape[1]
        return members, group_of, self.p.to(device).expand(len(members))
