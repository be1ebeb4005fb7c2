"""What the measures that are sums over blocks may ask for."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor

from gfd_torch import _naming
from gfd_torch.detectors import estimate_channels
from gfd_torch.evaluation.measures import CHANNEL_MEASURES, MEASURES
from gfd_torch.evaluation.sums import Summed
from gfd_torch.methods.returned import Found
from gfd_torch.reporting.tables import COLUMNS
from gfd_torch.simulation import Batch, Truth
from gfd_torch.sources.base import Source

# The inputs that are estimated from the decisions on all devices, scored or not.
ESTIMATED = {"channels", "linear_channels"}


def chosen_measures(given: Any, channels: bool) -> list[Summed]:
    """The user's, from a dict or from a list of named functions, after those of the channels."""
    if not isinstance(given := given or {}, Mapping):
        listed = given if isinstance(given, list | tuple) else [given]
        given = {getattr(getattr(f, "function", f), "__name__", "<>"): f for f in listed}
        if len(given) < len(listed) or any(name.startswith("<") for name in given):
            raise ValueError("Each measure needs a name of its own. Give a dict of them by name.")
    own = [Summed.of(str(name), measure) for name, measure in given.items()]
    return [*CHANNEL_MEASURES * channels, *own]


def require_free_names(keys: Collection[str], measures: Collection[Summed]) -> None:
    """Swept keys and the user's measures become columns, beside those that every study has."""
    taken = {"stopped", *(name for table in COLUMNS.values() for name in table)}
    taken |= {name for m in MEASURES for name in (m.name, *(m.bounds or ()))}
    own = [name for m in measures if m not in MEASURES for name in (m.name, *(m.bounds or ()))]
    for name in (*keys, *own):
        if name in taken:
            raise ValueError(
                f"The results already have a column `{name}`, so no swept key or measure may be "
                "called that. Give it another name."
            )
        taken.add(name)


def names(measures: Collection[Summed]) -> set[str]:
    """All that some measures ask for."""
    return {name for measure in measures for name in _naming.parameters(measure.function)}


def depends_on_threshold(measure: Summed) -> bool:
    return bool(names([measure]) & {"decisions", *ESTIMATED})


class Observed(Mapping[str, Any]):
    """A batch and a detector's answer to it, by name, cut to the devices that are scored.

    Args:
        decisions: For all the devices that `found` has scores for.
        told: Which devices the channel estimator takes to be active, if not those.
    """

    def __init__(
        self,
        source: Source,
        batch: Batch,
        truth: Truth | None,
        found: Found,
        decisions: Tensor,
        told: Tensor | None = None,
    ) -> None:
        scored, device = slice(source.scored_devices), batch.y.device

        def cut(name: str, field: Any) -> Any:
            by_device = (
                name != "y" and getattr(field, "shape", ())[1:][-1:] == batch.activity.shape[1:]
            )
            return field[..., scored] if by_device else field

        @cache
        def linear() -> Tensor:
            active = (decisions if told is None else told).to(device)
            return _linear_channels(source, batch, active)[..., scored, :]

        fields = batch.as_dict() | {
            "scores": found.scores.to(device),
            "decisions": decisions.to(device),
        }
        self._ready = {name: cut(name, field) for name, field in fields.items()}
        self._later: dict[str, Callable[[], Tensor]] = {
            "channels": linear,
            "linear_channels": linear,
        }
        if "channels" in found.more:
            self._later["channels"] = lambda: found.more["channels"][..., scored, :]
        if truth is not None and truth.channels is not None:
            self._ready["true_channels"] = truth.channels[..., scored, :]

    def __getitem__(self, name: str) -> Any:
        return self._later[name]() if name in self._later else self._ready[name]

    def __contains__(self, name: object) -> bool:
        return name in self._later or name in self._ready

    def __iter__(self) -> Iterator[str]:
        return iter(self._ready | self._later)

    def __len__(self) -> int:
        return len(self._ready | self._later)


def _linear_channels(source: Source, batch: Batch, active: Tensor) -> Tensor:
    """Every detector's decisions get the same estimator, told the interference's mean."""
    y, pilots, gains, noise, _ = batch
    if source.signal.has_candidates or source.signal.taps > 1:
        raise ValueError(
            "`channels` and this `signal` cannot go together: the channel estimator takes each "
            "device to arrive on its one pilot. Leave `channels` out."
        )
    level = source.interference_prior().mean[..., None].expand(y.shape[1:-1])
    # A device that is taken for idle has no part in the estimate. Few are left without those.
    kept = active.byte().argsort(dim=1, descending=True, stable=True)
    kept = kept[:, : max(int(active.sum(1).max()), 1)]
    rows = kept[:, None] if source.cooperative else kept
    estimate = estimate_channels(
        y,
        pilots.take_along_dim(kept[:, None], -1),
        gains.take_along_dim(rows, -1),
        noise,
        active.take_along_dim(kept, -1),
        level,
        cooperative=source.cooperative,
    )
    channels = torch.zeros(*gains.shape, y.shape[-1], dtype=y.dtype, device=y.device)
    return channels.scatter_(-2, rows[..., None].expand(estimate.shape), estimate)
