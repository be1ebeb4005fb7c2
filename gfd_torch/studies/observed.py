"""What the measures that are sums over blocks may ask for."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from gfd_torch import _naming
from gfd_torch.catalogue import MissingPrior
from gfd_torch.detectors import estimate_channels
from gfd_torch.evaluation.measures import CHANNEL_MEASURES, MEASURES
from gfd_torch.evaluation.score_log import Arrays
from gfd_torch.evaluation.sums import Summed
from gfd_torch.methods.returned import Found
from gfd_torch.priors import InterferencePrior
from gfd_torch.receiver.arguments import Arguments
from gfd_torch.receiver.chain import Chain, Received
from gfd_torch.reporting.tables import COLUMNS
from gfd_torch.signals import Beams, ImpulsiveNoise
from gfd_torch.sources.base import Source
from gfd_torch.studies.entries import Drawn, Entry
from gfd_torch.studies.tally import FACTS

# The inputs that are estimated from the decisions on all devices, scored or not.
ESTIMATED = {"channels", "linear_channels", "found_bits", "llr"}
_ROW_FOR_EACH_DEVICE = {*ESTIMATED, "true_channels"}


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
    taken |= {name for m in MEASURES for name in m.names}
    own = [name for m in measures if m not in MEASURES for name in m.names]
    for name in (*keys, *own):
        if name in taken or (name in own and name in FACTS):
            raise ValueError(
                f"The results already have a column `{name}`, so no swept key or measure may be "
                "called that. Give it another name."
            )
        taken.add(name)


def names(measures: Collection[Summed]) -> set[str]:
    """All that some measures ask for, and the outputs of a detector that those come from."""
    asked = {name for measure in measures for name in _naming.parameters(measure.function)}
    if asked & {"found_bits", "llr"}:
        asked.add("bits")
    return asked | {"choice"} if asked & ESTIMATED else asked


def depends_on_threshold(measure: Summed) -> bool:
    return bool(names([measure]) & {"decisions", "received", *ESTIMATED})


def sums(
    entry: Entry, drawn: Drawn, found: Found, measures: Collection[Summed], threshold: float
) -> Arrays:
    """What each block adds to each of the measures."""
    if not measures:
        return {}
    observed = Observed(entry, drawn, found, threshold)
    return {one.name: one.sums(observed.names, observed.get, len(drawn.blocks)) for one in measures}


class Observed:
    """A batch and a detector's answer to it, by name, cut to the devices that are scored.

    Whatever the detector did not return comes from the plain receiver, when it is asked for.
    """

    def __init__(self, entry: Entry, drawn: Drawn, found: Found, threshold: float) -> None:
        source, batch, truth = entry.source, drawn.batch, drawn.truth
        self._source, self._batch, self._found = source, batch, found
        decisions, received = found.scores >= threshold, entry.told(batch)
        if received is None:  # a device with no score is taken for idle
            received = pad(decisions, (0, source.total_devices - decisions.shape[1]))
        self._received = received.to(batch.y.device)
        fields = batch.as_dict() | {
            "scores": found.scores.to(batch.y.device),
            "decisions": decisions.to(batch.y.device),
            "received": self._received,
        }
        own = fields.pop("channels", None)  # the user's blocks may call the truth this
        self._true = fields.pop("true_channels", own if truth is None else truth.channels)
        self._ready = {name: self._cut(name, field) for name, field in fields.items()}
        self._later: dict[str, Callable[[], Tensor]] = {
            "channels": partial(self._estimate, "channels"),
            "linear_channels": lambda: self._plain.channels,
            "true_channels": self._true_channels,
        }
        if source.payload is not None:
            self._later["found_bits"] = partial(self._estimate, "bits")
            self._later["llr"] = partial(self._estimate, "llr")
        self.names = [*self._ready | self._later]

    def get(self, name: str) -> Any:
        return self._cut(name, self._later[name]()) if name in self._later else self._ready[name]

    def _cut(self, name: str, field: Any) -> Any:
        scored, devices = slice(self._source.scored_devices), self._batch.activity.shape[1:]
        if name in _ROW_FOR_EACH_DEVICE or (name == "bits" and self._source.payload):
            return field[..., scored, :]
        by_device = name not in ("y", "y_data") and getattr(field, "shape", ())[1:][-1:] == devices
        return field[..., scored] if by_device else field

    def _true_channels(self) -> Tensor:
        y, devices = self._batch.y, self._source.total_devices
        if self._true is None:
            raise ValueError(
                "These blocks do not hold the true channels. A scenario gives them with "
                "channels=True, and `gfd simulate` with --channels. Give your own blocks a field "
                "`true_channels`."
            )
        if [*self._true.shape] != (wanted := [*y.shape[:-2], devices, y.shape[-1]]):
            raise ValueError(
                f"Expected `true_channels` of shape {wanted} for {len(y)} block(s), a row for each "
                f"device and a column for each antenna, but got {[*self._true.shape]}."
            )
        return self._true

    def _estimate(self, name: str) -> Tensor:
        """The "channels", "bits" or "llr" of the detector, or else of the plain receiver."""
        if name in (own := self._found.more):
            return own[name]
        if name == "llr" and "bits" in own:
            raise ValueError("A measure names `llr`, and a detector returned `bits` without them.")
        return self._estimate("llr") > 0 if name == "bits" else getattr(self._plain, name)

    @cached_property
    def _plain(self) -> Received:
        """Every detector's decisions get the same receiver, told the interference's mean."""
        source, batch, signal = self._source, self._batch, self._source.signal
        if signal.max_delay or signal.max_offset or signal.taps > 1 or "candidate" in signal.labels:
            raise ValueError(
                "`channels` and this `signal` cannot go together: the channel estimator takes each "
                "device's pilot to arrive unchanged. Leave `channels` out."
            )
        choice = batch.choice
        if choice is not None and "choice" in self._found.more:
            lacking = choice.shape[1] - self._found.more["choice"].shape[1]
            choice = pad(self._found.more["choice"], (0, lacking))
        data = batch.y_data if source.payload else None
        further = {name: getattr(batch, name) for name in source.signal.inputs}
        prior, parts = known_interference(source), source.signal.parts()
        kinds = {type(part) for part in parts}
        if ImpulsiveNoise in kinds and kinds <= {ImpulsiveNoise, Beams} and source.known_gains:
            active = self._received.bool()
            level = None if prior is None else prior.mean[..., None].expand(batch.y.shape[1:-1])
            channels = estimate_channels(
                *batch[:4], active, level, cooperative=source.cooperative, signal=parts, **further
            )
            return Received(active, channels, None, None)
        given = Arguments(
            batch[:4], data, source.cooperative, prior, choice, source.signal, further
        )
        return Chain(source.payload)(given, self._received.double())


def known_interference(source: Source) -> InterferencePrior | None:
    try:
        return source.interference_prior()
    except MissingPrior:
        return None
