"""Letting a detector's signal models change the blocks before it solves them."""

from collections.abc import Callable

import torch
from torch import Tensor

from gfd_torch._checks import require_type
from gfd_torch.signals import Blocks, Combined
from gfd_torch.solvers.linalg import add_diagonal, energy, weighted_gram
from gfd_torch.solvers.problem import Solution

# A fitted covariance holds this many devices for each of its rows. Weaker ones count as noise.
_DEVICES_PER_ROW = 2


def recast(model: Combined, blocks: Blocks, solve: Callable[[Blocks], Solution]) -> Blocks:
    for part in model.parts():
        blocks = part.recast(blocks, _FirstGuess(model, solve))
        require_type(f"{type(part).__name__}.recast(...)", blocks, Blocks, "blocks.with_y(y)")
    return blocks


class _FirstGuess:
    def __init__(self, model: Combined, solve: Callable[[Blocks], Solution]) -> None:
        self._model, self._solve = model, solve

    def __call__(self, blocks: Blocks) -> Tensor:
        return self._solve(blocks._replace(wants_channels=False)).activity

    @torch.no_grad()
    def covariance(self, blocks: Blocks) -> Tensor:
        tensors = {k: v.detach() for k, v in blocks.as_dict().items() if isinstance(v, Tensor)}
        blocks = blocks._replace(**tensors, wants_channels=False)
        found, rows = self._solve(blocks), blocks.covariance.shape[-1]
        activity = found.activity.nan_to_num(0).clamp(0, 1 if blocks.known_gains else None)
        arriving = self._arrivals(blocks, found)
        powers = blocks.gains * activity[:, None]
        powers = powers.repeat_interleave(arriving.shape[1] // powers.shape[-1], -1)
        kept, devices = powers.topk(min(_DEVICES_PER_ROW * rows, powers.shape[-1]), sorted=False)
        block = torch.arange(len(devices), device=devices.device)[:, None, None]
        columns = arriving[block, devices]
        entry = energy(columns).mean(-1, keepdim=True) / rows
        level = 1 + entry * (powers.sum(-1, keepdim=True) - kept.sum(-1, keepdim=True)).clamp(min=0)
        if found.interference is not None:  # one row's own estimate would hide its spikes
            level = level + found.interference.median(-1, keepdim=True).values
        return add_diagonal(weighted_gram(columns, kept), level)

    def _arrivals(self, blocks: Blocks, found: Solution) -> Tensor:
        """What each tap of each device carries, [B, N · T, rows]."""
        structure, pilots = self._model.expand(blocks.pilots)
        if not structure.has_candidates and structure.tap_powers == (1.0,):
            return pilots.mT
        chosen = found.candidate
        if chosen is None:
            chosen = torch.zeros_like(found.activity, dtype=torch.long)
        sent = structure.split(chosen.long(), blocks.covariance.shape[-1])
        return structure.arrivals(pilots, *sent).flatten(1, 2)
