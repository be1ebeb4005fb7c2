"""Entries of a study that are about the rest of the receiver."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch import catalogue
from gfd_torch.detectors import Detector
from gfd_torch.methods import DetectorError
from gfd_torch.methods.returned import Found
from gfd_torch.receiver import Receiver
from gfd_torch.reporting.description import TRUE_ACTIVITY, Description
from gfd_torch.signals import Combined
from gfd_torch.simulation import Batch
from gfd_torch.sources.base import Source
from gfd_torch.studies.entries import Drawn, Entry, Genie
from gfd_torch.studies.observed import known_interference

RECEIVER_OPTIONS = ("rounds", "correct")


class TrueActivity(Genie):
    """Where there is no genie, this still gives the plain receiver that is told who is active."""

    known_as = catalogue.TRUE_ACTIVITY

    def __init__(self, label: str, source: Source) -> None:
        Entry.__init__(self, label, source, TRUE_ACTIVITY)

    def _score(self, drawn: Drawn) -> Found:
        batch = drawn.batch
        choice = {} if batch.choice is None else {"choice": batch.choice.cpu()}
        return Found(batch.activity.double().cpu(), torch.nan, choice)


class Receiving(Entry):
    """A `Receiver`. The study builds and calls its detector as it would that detector alone.

    Args:
        inner: That detector's entry.
        options: Those of the receiver's settings that the study changes.
    """

    def __init__(
        self, inner: Entry, given: Receiver, options: Mapping[str, Any], has_usual_label: bool
    ) -> None:
        source, self._inner = inner.source, inner
        if type(inner) is Genie:
            raise ValueError(f"a Receiver cannot take the genie. Use {catalogue.TRUE_ACTIVITY}.")
        if not source.has_data:
            raise ValueError(
                "it needs `y_data`, and the blocks have none. Give the scenario a `payload`."
            )
        if (payload := source.payload or given.payload) is None:
            raise ValueError("the blocks have no `bits` to tell the modulation. Give it a Payload.")
        call = getattr(getattr(inner, "caller", None), "call", None)
        start = inner.threshold if given.given_threshold is None else given.given_threshold
        settings = {name: options.get(name, getattr(given, name)) for name in RECEIVER_OPTIONS}
        # Scores on an unknown scale give the data's test no decisions to start from.
        has_no_scale = start is None and not isinstance(call, Detector)
        if settings["correct"] is None and (has_no_scale or isinstance(inner, TrueActivity)):
            settings["correct"] = False
        follows_blocks = given.signal is None and not isinstance(call, Detector)
        self._receiver = receiver = Receiver(
            call,
            payload,
            **settings,
            threshold=start,
            interference_prior=given.interference_prior or known_interference(source),
            cooperative=source.cooperative,
            signal=source.signal.parts() if follows_blocks else given.signal,
        )
        corrects, about = receiver.corrects(source.known_gains), inner.description
        title = about.title + (", data-aided" if given.rounds else ", plain receiver")
        probabilities = about.probabilities and not corrects
        description = Description(title if has_usual_label else inner.label, probabilities)
        super().__init__(inner.label, source, description)
        prior, rounds = given.interference_prior, receiver.rounds
        self._settings: list[Any] = [rounds, corrects and receiver.threshold, payload.modulation]
        self._settings += [prior and prior.mean.tolist()]
        self._settings += [] if given.signal is None else [Combined.of(given.signal).keys()]
        self.known_as = "own" if inner.known_as == "own" else [inner.known_as, self._settings]
        self.threshold = inner.threshold if inner.threshold is not None else given.given_threshold
        self.has_threshold, self.forecasts = inner.has_threshold, inner.forecasts and not corrects
        self.pinned, self.revision, self.trained_on = inner.pinned, inner.revision, inner.trained_on
        self.notes = [*inner.notes]
        if rounds and not (corrects or isinstance(inner, Genie) or given.correct is False):
            self.notes.append(
                f"The data do not correct the decisions of {self.label}. See `correct`."
            )

    def identity(self) -> Any:
        return [self._inner.identity(), self._settings]

    def available(self, split: str) -> float:
        self._inner.source = self.source  # which the study may have divided
        return self._inner.available(split)

    def prepare(self) -> str | None:
        account = self._inner.prepare()
        self.outputs = {*self._inner.outputs, "channels", "bits", "llr"}
        return account

    def told(self, batch: Batch) -> Tensor | None:
        return self._inner.told(batch)

    def _score(self, drawn: Drawn) -> Found:
        self._inner.source = self.source
        found, batch = self._inner._score(drawn), drawn.batch
        assert batch.y_data is not None
        # Scores from a file may leave out the other cells' devices, which are then taken for idle.
        lacking = 0, self.source.total_devices - found.scores.shape[1]
        fields: dict[str, Tensor] = {"activity": pad(found.scores, lacking, value=-torch.inf)}
        if batch.choice is not None and "choice" in found.more:
            fields["choice"] = pad(found.more["choice"], lacking)
        further = {name: getattr(batch, name) for name in self.source.signal.inputs}
        threshold = self.threshold if self.decides_at is None else self.decides_at
        start = time.perf_counter()
        try:
            made = self._receiver.receive(
                fields, *batch[:4], y_data=batch.y_data, threshold=threshold, **further
            )
        except ValueError as error:
            raise DetectorError(f"The receiver {self.label!r} failed: {error}") from error
        scores = made.activity.cpu()
        more = {"channels": made.channels, "bits": made.bits, "llr": made.llr}
        more |= {"choice": fields["choice"]} if "choice" in fields else {}
        return Found(scores, found.seconds + time.perf_counter() - start, found.more | more)
