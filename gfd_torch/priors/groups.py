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
    """Devices 2k and 2k+1 are each active with probability `p`, with the given `correlation`.

    At correlation 1 this is `GroupPrior(p, 2, epsilon=epsilon)`; below it `epsilon` is unused.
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
    """The devices of a group wake together, with probability `p` (a float, or one per group).

    Args:
        group_size: Groups are consecutive runs of this many devices.
        groups: In place of `group_size`, lists of device indices that hold each device once.
        epsilon: What MAP takes as the probability of a partly active group. The default is
            tuned by group size. Sampling, AMP and EP use the exact prior, with no ε.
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
