"""The rows of a study at one point: each a way to get scores for one source's blocks."""

import hashlib
import os
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch import catalogue
from gfd_torch._fingerprint import CodeDigest, fingerprint
from gfd_torch.detectors import Detector, genie_posterior
from gfd_torch.learned.export import training_record
from gfd_torch.methods import DetectorError, Method, Scores, scores
from gfd_torch.methods.calling import PROBED_BLOCKS, Caller
from gfd_torch.methods.method import build, default_label, is_library, on_device
from gfd_torch.methods.returned import Found
from gfd_torch.priors.base import Prior
from gfd_torch.receiver import Receiver
from gfd_torch.reporting.description import TRUE_ACTIVITY, Description
from gfd_torch.simulation import Batch, Truth
from gfd_torch.simulation.sampling import SPLITS
from gfd_torch.sources.base import Drawing, Source, block_checksums, block_marks
from gfd_torch.sources.stored import Stored
from gfd_torch.studies import grid


class Drawn(NamedTuple):
    """Some blocks of one split, which every entry with their source shares."""

    split: str
    blocks: range
    batch: Batch
    truth: Truth | None
    checksums: np.ndarray

    @classmethod
    def of(cls, source: Source, split: str, blocks: range, how: Drawing) -> "Drawn":
        how = how if split == "test" else replace(how, channels=False)
        batch, truth = source.draw(split, blocks, how)
        return cls(split, blocks, batch, truth, block_checksums(batch))


class Entry:
    """
    Attributes:
        source: With a scenario, its one-AP or its seven-AP network.
        options: Those of its options that are swept.
        limit: The most blocks to score.
        known_as: Plain data that identifies a built-in detector, or "own".
        threshold: The one at which it must decide, if it is not to be tuned.
        decides_at: The one at which the study's measures take its decisions, once that is known.
        has_threshold: Whether it has a usual one, and so scores on a known scale.
        forecasts: Whether its scores forecast its own error.
        revision: That of a built-in detector.
        pinned: Whether the user vouches that it has not changed, so that it is not checked.
        outputs: What it returns beside its scores, once it has been prepared.
        trained_on: The marks of stored blocks that it was trained on, and how many it left alone.
        receiver: One that follows its detector, and `receiver_settings` identify it.
    """

    options: Mapping[str, grid.Setting] = {}
    limit: int
    known_as: Any = "own"
    threshold: float | None = None
    decides_at: float | None = None
    has_threshold = forecasts = pinned = False
    revision = 1
    outputs: Collection[str] = ()
    trained_on: Mapping[str, int] = {}
    notes: Sequence[str] = ()
    receiver: Receiver | None = None
    receiver_settings: list[Any]

    def __init__(self, label: str, source: Source, description: Description) -> None:
        self.label, self.source, self.description = label, source, description

    @property
    def key(self) -> str:
        """What tells it from the other entries of its source."""
        return f"{self.label} ({grid.in_words(dict(self.options))})" if self.options else self.label

    def identity(self) -> Any:
        """Plain data that changes with its code and settings, as far as they can be seen."""
        detector = self._identity()
        return detector if self.receiver is None else [detector, self.receiver_settings]

    def available(self, split: str) -> float:
        return self.source.available(split)

    def prepare(self) -> str | None:
        """Makes it ready to score. Returns what the user should know of how it is called."""
        return None

    def score(self, drawn: Drawn) -> Found:
        """An active device with the wrong pilot scores -∞, so it is missed at any threshold."""
        found, batch = self._score(drawn), drawn.batch
        if self.receiver is not None:
            found = self._received(self.receiver, found, batch)
        if batch.choice is None:
            return found
        if "choice" not in found.more:
            raise DetectorError(
                f"The detector {self.label!r} does not say which pilot each device sent, and a "
                "wrong one is an error. Return a score for each pilot, [..., N · choices], or a "
                "Detection with `choice`."
            )
        scored = slice(found.scores.shape[1])
        sent, active = batch.choice[:, scored].cpu(), batch.activity[:, scored].cpu()
        decisive = scores.with_wrong_pilots_missed(found.scores, found.more["choice"], sent, active)
        return found._replace(scores=decisive)

    def told(self, batch: Batch) -> Tensor | None:
        """Which devices its channel estimator takes to be active, if not those that it found."""
        return None

    def _identity(self) -> Any:
        return type(self).known_as

    def _score(self, drawn: Drawn) -> Found:
        raise NotImplementedError

    def _received(self, receiver: Receiver, found: Found, batch: Batch) -> Found:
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
            made = receiver.receive(
                fields, *batch[:4], y_data=batch.y_data, threshold=threshold, **further
            )
        except ValueError as error:
            raise DetectorError(f"The receiver {self.label!r} failed: {error}") from error
        scores = made.activity.cpu()
        more = {"channels": made.channels, "bits": made.bits, "llr": made.llr}
        more |= {"choice": fields["choice"]} if "choice" in fields else {}
        return Found(scores, found.seconds + time.perf_counter() - start, found.more | more)


class Genie(Entry):
    known_as, threshold, has_threshold = catalogue.GENIE, 0.5, True

    def __init__(self, label: str, source: Source) -> None:
        if not source.has_genie():
            raise ValueError(
                "it must be told the truth, which only a Scenario knows, and it assumes "
                "synchronous devices, independent Rayleigh fading, exact gains and no ADC."
            )
        self._prior = source.activity_prior()
        super().__init__(label, source, Description.of_genie(self._prior.is_exact))
        if not self._prior.is_exact:
            self.notes = [
                "The genie is no bound here. It takes each device to wake on its own, and a "
                f"detector that uses the rest of the {type(self._prior).__name__} can beat it."
            ]

    def available(self, split: str) -> float:
        return 0 if split == "tune" else super().available(split)

    def told(self, batch: Batch) -> Tensor:
        return batch.activity

    def _score(self, drawn: Drawn) -> Found:
        assert drawn.truth is not None
        start = time.perf_counter()
        posterior = genie_posterior(
            *drawn.batch,
            drawn.truth.interference,
            self._prior,
            cooperative=self.source.cooperative,
            scored_devices=self.source.scored_devices,
        ).cpu()
        seconds = time.perf_counter() - start
        return Found(posterior, seconds, {"converged": torch.ones(len(posterior))})


class TrueActivity(Genie):
    """Where there is no genie, this still gives the plain receiver that is told who is active."""

    known_as = catalogue.TRUE_ACTIVITY

    def __init__(self, label: str, source: Source) -> None:
        Entry.__init__(self, label, source, TRUE_ACTIVITY)

    def _score(self, drawn: Drawn) -> Found:
        batch = drawn.batch
        choice = {} if batch.choice is None else {"choice": batch.choice.cpu()}
        return Found(batch.activity.double().cpu(), torch.nan, choice)


class StoredScores(Entry):
    def __init__(
        self, label: str, source: Source, given: Scores, threshold: float | None, channels: bool
    ) -> None:
        super().__init__(label, source, Description(label))
        blocks = source.count if isinstance(source, Stored) else None
        sizes = source.total_devices, source.scored_devices
        self.matrix = given.matrix({size * source.signal.choices for size in sizes}, blocks)
        shapes = {}
        if channels:
            y = source.first_blocks(1, Drawing(0, torch.device("cpu"), torch.complex128))[0].y
            shapes["channels"] = {(*y.shape[1:-2], size, y.shape[-1]) for size in sizes}
        if source.payload:
            shapes["bits"] = {(size, source.payload.num_bits) for size in sizes}
        self._estimates, decided_at = scores.stored_estimates(given, len(self.matrix), shapes)
        # The estimates hold only the devices that were decided on.
        self.threshold = decided_at if threshold is None else threshold
        self.outputs = [*self._estimates, *["choice"] * (source.signal.choices > 1)]
        self.notes = [f"{label} has its own {name}, which are scored." for name in self._estimates]

    def _identity(self) -> Any:
        estimates = (values.contiguous().numpy(force=True) for values in self._estimates.values())
        return "".join(
            hashlib.sha256(one.data).hexdigest()[:16] for one in (self.matrix, *estimates)
        )

    def available(self, split: str) -> float:
        if isinstance(self.source, Stored):
            return self.source.available(split)
        return len(self.matrix) if split == "test" else 0

    def _score(self, drawn: Drawn) -> Found:
        first = self.source.origin(drawn.split) + drawn.blocks.start
        rows = slice(first, first + len(drawn.blocks))
        by_pilot = torch.tensor(self.matrix[rows])
        chosen, choice = by_pilot.unflatten(1, (-1, self.source.signal.choices)).max(-1)
        more = {name: own[rows].to(drawn.batch.y.device) for name, own in self._estimates.items()}
        return Found(chosen, np.nan, {"choice": choice} | more)


class Called(Entry):
    def __init__(self, label: str, source: Source, method: Method, how: Drawing) -> None:
        built = build(method, source.offers(), source.scenario)
        if isinstance(built.call, Detector) and built.call.cooperative != source.cooperative:
            source = source.with_cooperation(built.call.cooperative)  # so it needs other priors
            built = build(method, source.offers(), source.scenario)
        super().__init__(label, source, Description(label))
        call, self.known_as = built
        self._how, self._built, self.threshold = how, built, method.threshold
        self.pinned, self.has_threshold = method.version is not None, bool(method.threshold)
        if isinstance(call, Detector):
            self._describe(call, label == default_label(method) and not os.path.exists(label))
        if method.probabilities is not None:
            self.description = self.description._replace(probabilities=method.probabilities)
        self.caller = Caller(on_device(call, how.device), label, method, how.channels)
        records = [training_record(module) for module in CodeDigest(call, code_only=True).modules]
        self._trained_blocks = {m for one in records for m in one.get("trained_blocks", "").split()}
        self.trained_on = {m: n for one in records for m, n in one.get("held_out", {}).items()}

    def _describe(self, detector: Detector, has_usual_label: bool) -> None:
        label, signal = self.label, self.source.signal
        if detector.needs_gains and not self.source.known_gains:
            raise ValueError("it needs gains, and the blocks have none.")
        if detector.signal_model.choices != signal.choices:
            raise ValueError(
                f"it takes {detector.signal_model.choices} pilot(s) for each device, and the "
                f"blocks have {signal.choices}. Give it their PilotChoice as its `signal`."
            )
        if is_library(detector) and detector.signal_model.is_plain and not signal.is_plain:
            self.notes = [f"{label} is not told the signal model."]
        # A wrong choice of pilot is an error too, which the scores do not foresee.
        self.forecasts = detector.forecasts and signal.choices == 1
        self.revision = detector.revision
        self.has_threshold |= self.source.known_gains
        titled = has_usual_label or label == detector.name
        self.description = Description.of(detector, None if titled else label)
        if not self.source.known_gains:  # its scores are then powers
            self.description = self.description._replace(probabilities=False)

    def _identity(self) -> Any:
        (call, known_as), method = self._built, self.caller.method
        if self.pinned:
            return ["version", str(method.version)]
        if known_as == "own":
            return [CodeDigest(call).value, method.batched, method.numpy]
        if self.source.scenario is not None:
            return known_as
        # The priors that it was given are not part of the blocks.
        priors = [part for part in self.caller.call.children() if isinstance(part, Prior)]
        return [known_as, fingerprint([prior.arguments() for prior in priors])]

    def prepare(self) -> str | None:
        if self.caller.form is None:  # on the same blocks in every process, so that they agree
            batch, _ = self.source.first_blocks(PROBED_BLOCKS, self._how)
            self.caller.prepare(batch, self.source.signal.labels)
            self.outputs = {*self.outputs, *self.caller.outputs}
        return None if isinstance(self.caller.call, Detector) else self.caller.account()

    def _score(self, drawn: Drawn) -> Found:
        first = self.source.origin(drawn.split) + drawn.blocks.start
        marks = block_marks(drawn.batch) if self._trained_blocks else []
        for block, mark in enumerate(marks, first):
            if mark in self._trained_blocks:
                raise DetectorError(
                    f"The detector {self.label!r} was trained on block {block}. Compare it on "
                    "other blocks, or on those that `fit` was given, in the same order: only the "
                    "held-out ones are then used."
                )
        stored = isinstance(self.source, Stored)  # its blocks are numbered across the splits
        key = self._how.seed, 0 if stored else SPLITS.index(drawn.split)
        which = "tuning " if drawn.split == "tune" and not stored else ""
        return self.caller(drawn.batch, first, key, which)
