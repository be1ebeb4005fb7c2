"""The one form in which every activity prior reaches the optimisers."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


def pad_members(subsets: Sequence[Sequence[int]]) -> Tensor:
    """Subsets of devices as the rows of one matrix, padded with -1."""
    width = max(map(len, subsets), default=1)
    rows = [[*subset, *[-1] * (width - len(subset))] for subset in subsets]
    return torch.tensor(rows, dtype=torch.long, device="cpu").reshape(-1, width)


class LogPrior(NamedTuple):
    """log p(a) = Σ_i linear_i a_i + Σ_t coefficient_t Π_{i in members_t} b_i, up to a constant.

    b_i is a_i, or 1 - a_i in a term that is `flipped`. Flipped terms let a group of G devices
    take two terms in place of 2^G. The polynomial is linear in each a_i alone.
    """

    linear: Tensor  # [N]
    members: Tensor  # [T, K], padded with -1
    coefficient: Tensor  # [T]
    flipped: Tensor  # [T]

    @classmethod
    def from_linear(cls, linear: Tensor) -> "LogPrior":
        members = linear.new_zeros(0, 1, dtype=torch.long)
        return cls(linear, members, linear.new_zeros(0), linear.new_zeros(0, dtype=torch.bool))

    def to(self, device: torch.device) -> "LogPrior":
        return LogPrior(*(part.to(device) for part in self))

    def scaled(self, factor: float | Tensor) -> "LogPrior":
        return self._replace(linear=self.linear * factor, coefficient=self.coefficient * factor)

    def value(self, activity: Tensor) -> Tensor:
        """[..., N] to [...]."""
        total = activity @ self.linear
        if len(self.members):
            total = total + (self._factors(activity).prod(-1) * self.coefficient).sum(-1)
        return total

    def gradient(self, activity: Tensor) -> Tensor:
        """[..., N] to [..., N]. At binary activities, each device's conditional log-odds."""
        gradient = self.linear.expand_as(activity)
        if not len(self.members):
            return gradient
        factors = self._factors(activity)
        # Products from each side leave one factor out without dividing by a possible zero.
        one = torch.ones_like(factors[..., :1])
        before = torch.cat([one, factors[..., :-1]], -1).cumprod(-1)
        after = torch.cat([one, factors.flip(-1)[..., :-1]], -1).cumprod(-1).flip(-1)
        signed = torch.where(self.flipped, -self.coefficient, self.coefficient)
        parts = before * after * (signed[:, None] * (self.members >= 0))
        return gradient.index_add(-1, self.members.clamp(min=0).flatten(), parts.flatten(-2))

    def _factors(self, activity: Tensor) -> Tensor:
        chosen = activity[..., self.members]
        chosen = torch.where(self.flipped[:, None], 1 - chosen, chosen)
        return chosen.masked_fill(self.members < 0, 1.0)
