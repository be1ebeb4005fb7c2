"""Importance sampling: a scenario's hard blocks, drawn more often and weighted."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from gfd_torch._records import WithExtras
from gfd_torch.priors import FixedCountPrior, IndependentPrior
from gfd_torch.simulation import Batch, Truth
from gfd_torch.simulation.sampling import SPLITS
from gfd_torch.sources.ambiguity import MOVES, Networks
from gfd_torch.sources.base import PLAIN_EVERY, Drawing, Source
from gfd_torch.sources.own import Arrays, join, take
from gfd_torch.sources.simulated import Simulated

# Stored results depend on everything here and in `ambiguity`. Raise this when either changes.
_REVISION = 1
_STREAM = 0x72617265
# A page of blocks is chosen from one pool of networks, whose pilots have about this many values.
_LARGEST_PAGE, _MOST_NETWORKS_PER_BLOCK, _POOL_VALUES = 64, 6, 2**22
_BUSIER = 2.5  # standard deviations in the number of active devices
# With this many errors of the genie in a block, plain counting finds enough.
_COMMON = 0.02
# Real detectors err more than the genie, so a device is chosen by a root of its risk. Each row has
# the boundary that the risk is for, the power that it is raised to, and its share of the choices.
_CHOICES = (
    *((0, 0.9, 0.3), (0, 0.5, 0.2), (0, 0.25, 0.12), (0, 0.0, 0.03)),
    *((1, 0.8, 0.2), (1, 0.4, 0.15)),
)


class Weighted(WithExtras, Truth):
    """`weights` `[B, N]` says for how many plainly drawn decisions each scored one counts."""

    weights: Tensor


class Rare(Simulated):
    """Every fourth block is plain. Each of the others makes one device hard to decide on.

    That device is chosen from a pool of networks, with a chance that follows its risk of an error.
    Its signal is then drawn as if it were partly active. A decision could have come from either
    kind of block, so it is shared between the two by their densities, and no weight is large.
    """

    def __init__(self, source: Source) -> None:
        scenario = source.scenario
        has_density = source.has_genie() and source.signal.is_plain
        if scenario is None or not has_density or scenario.payload:
            raise ValueError(
                "rare=True weights each block by its density, so it needs a Scenario with "
                "synchronous devices in independent Rayleigh fading, exact gains, no ADC and no "
                "payload. Leave `rare` out, and count the errors."
            )
        if not isinstance(scenario.activity, IndependentPrior | FixedCountPrior):
            raise ValueError(
                "rare=True makes one device at a time hard to decide on, so it would miss the "
                "errors of devices that wake together. Leave `rare` out, and count the errors."
            )
        super().__init__(scenario)
        self._log_odds = scenario.activity.marginals(scenario.num_devices).cpu().logit(1e-300)
        room = _POOL_VALUES // (self.total_devices * self.pilot_length * self.num_aps)
        self._page_size = min(max(room // PLAIN_EVERY, 1) * PLAIN_EVERY, _LARGEST_PAGE)
        per_block = min(max(room // self._page_size, 1), _MOST_NETWORKS_PER_BLOCK)
        self._pool_size = per_block * self._page_size
        self._scenarios = [replace(scenario, num_antennas=1)]  # only their networks are used
        # Where some devices cannot transmit, the chance of a pattern of activity is not known.
        all_can = scenario.link_budget is None or scenario.link_budget.target_snr_db is None
        is_large = self._pool_size >= _LARGEST_PAGE
        if isinstance(scenario.activity, IndependentPrior) and all_can and is_large:
            p = scenario.activity.p
            spread = (p * (1 - p)).expand(scenario.num_devices).mean() * self.total_devices
            busier = IndependentPrior((p.logit() + _BUSIER / (1 + spread).sqrt()).sigmoid())
            self._scenarios.append(replace(self._scenarios[0], activity=busier))
        self._last: tuple[Any, Arrays] | None = None

    @cached_property
    def weighted_page(self) -> int | None:  # type: ignore[override]
        first = self._scenarios[0].sample_with_truth(self._page_size, split="validation")
        networks, antennas = Networks.of(*first), self.scenario.num_antennas
        exponents = networks.exponents(networks.steps(antennas, self._log_odds), antennas)[..., 0]
        risks = (-exponents).exp() / (4 + 4 * math.pi * exponents).sqrt()
        return self._page_size if risks.sum(1).mean() < _COMMON else None

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"rare": _REVISION}

    def with_cooperation(self, cooperative: bool) -> Source:
        other = super().with_cooperation(cooperative)
        return self if other is self else Rare(other)

    def close(self) -> None:
        self._last = None

    def draw(self, split: str, blocks: range, how: Drawing) -> tuple[Batch, Truth]:
        if not (size := self.weighted_page):
            return super().draw(split, blocks, how)
        self.scenario.sample(0, dtype=how.dtype)  # which refuses powers beyond that precision
        parts = []
        for page in range(blocks.start // size, (blocks.stop - 1) // size + 1):
            if self._last is None or self._last[0] != (how.seed, split, page):
                self._last = (how.seed, split, page), self._page(how.seed, split, page)
            rows = slice(max(blocks.start - page * size, 0), blocks.stop - page * size)
            parts.append(take(self._last[1], rows))
        joined = join(parts)
        weights = joined.pop("weights")
        kinds = {torch.complex128: how.dtype, torch.float64: how.dtype.to_real()}
        fields: Any = {k: v.to(how.device, kinds.get(v.dtype)) for k, v in joined.items()}
        interference, shot_noise = fields.pop("interference"), fields.pop("shot_noise")
        truth = Weighted(interference, shot_noise, None, weights=weights)
        return Batch(**fields, noise_power=self.scenario.network.noise_power), truth

    def _pool(self, seed: int, split: str, page: int) -> tuple[Batch, Truth, Tensor]:
        """Networks, and the logarithm of each one's likelihood ratio.

        Errors gather where many devices are active. So in the second half of a large pool, more
        of them wake than usual.
        """
        seeds = np.random.SeedSequence([seed, _STREAM]).generate_state(2, np.uint64) >> 1
        size = self._pool_size // len(self._scenarios)
        halves = [
            scenario.sample_with_truth(size, int(own), start=page * size, split=split)
            for scenario, own in zip(self._scenarios, seeds, strict=False)
        ]
        if len(halves) == 1:
            return *halves[0], torch.zeros(size)
        batch, truth = map(_end_to_end, *halves)
        usual, busy = (
            torch.where(batch.activity, p, 1 - p).log().sum(1)
            for p in (one.activity_prior().marginals(self.total_devices) for one in self._scenarios)
        )
        return batch, truth, math.log(2) - softplus(busy - usual)

    def _page(self, seed: int, split: str, page: int) -> Arrays:
        size, pool, antennas = self._page_size, self._pool_size, self.scenario.num_antennas
        batch, truth, ratios = self._pool(seed, split, page)
        networks = Networks.of(batch, truth)
        steps = networks.steps(antennas, self._log_odds)
        exponents = networks.exponents(steps, antennas)
        chances = sum(
            share * (ratios[:, None] - power * exponents[..., k]).flatten().softmax(0)
            for k, power, share in _CHOICES
        )
        assert isinstance(chances, Tensor)

        rng = np.random.default_rng([seed, _STREAM, SPLITS.index(split), page])
        shares = (chances / chances.sum()).numpy()
        picks = torch.from_numpy(rng.choice(len(chances), size, p=shares))
        rows, device = picks // self.scored_devices, picks % self.scored_devices
        is_hard = torch.arange(size) % PLAIN_EVERY > 0
        rows[~is_hard] = torch.arange(size // PLAIN_EVERY)
        chosen, steps, hard = networks.take(rows), steps[rows], is_hard.nonzero()[:, 0]
        shape = size, self.num_aps, self.pilot_length, antennas, 2
        white = torch.view_as_complex(torch.from_numpy(rng.standard_normal(shape)) / math.sqrt(2))
        move, target = torch.from_numpy(rng.integers(MOVES, size=len(hard))), device[hard]
        white[hard], tilt = chosen.take(hard).tilt(target, steps[hard, target], move, white[hard])

        # How often each device is the hard one, and is in a plain block, against plain counting.
        by_device = chances.view(pool, -1) / ratios.exp()[:, None]
        as_hard = (1 - 1 / PLAIN_EVERY) * pool * by_device[rows]
        log_as_plain = torch.tensor(-math.log(PLAIN_EVERY), dtype=torch.float64)
        suspicion = chosen.suspicion(steps, white)
        weights = -torch.logaddexp(as_hard.log() + suspicion, log_as_plain)
        of_targets = (weights + suspicion)[hard, target] - tilt
        weights[hard] = -math.inf
        weights[hard, target] = of_targets
        y = chosen.root @ white
        fields = {name: getattr(batch, name)[rows] for name in ("pilots", "gains", "activity")}
        fields |= {"interference": truth.interference[rows], "shot_noise": truth.shot_noise[rows]}
        return fields | {"y": y if self.cooperative else y[:, 0], "weights": weights.exp()}


def _end_to_end(first: Any, second: Any) -> Any:
    """Two batches as one, or two truths."""
    pairs = zip(first, second, strict=True)
    return type(first)(*(torch.cat([a, b]) if torch.is_tensor(a) else a for a, b in pairs))
