"""The rows of a study at one point: each a way to get scores for one source's blocks."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch import catalogue
from gfd_torch._fingerprint import CodeDigest, fingerprint
from gfd_torch.detectors import Detector, estimate_channels, genie_posterior
from gfd_torch.evaluation.channels import channel_errors
from gfd_torch.methods import DetectorError, Method, Scores, scores
from gfd_torch.methods.calling import PROBED_BLOCKS, Caller, Found
from gfd_torch.methods.method import build, default_label, is_library, on_device
from gfd_torch.priors.base import Prior
from gfd_torch.reporting.results import Description
from gfd_torch.simulation import Batch, Truth
from gfd_torch.simulation.sampling import SPLITS
from gfd_torch.sources.base import Drawing, Source, block_marks
from gfd_torch.sources.opening import filled
from gfd_torch.sources.stored import Stored


class Entry:
    """
    Attributes:
        source: With a scenario, its one-AP or its seven-AP network.
        known_as: Plain data that identifies a built-in detector, or "own".
        threshold: Its own rule for deciding, if it has one.
        forecasts: Whether its scores forecast the least possible error.
        revision: That of a built-in detector.
        trained_on: The marks of stored blocks that it was trained on, and how many it left alone.
    """

    known_as: Any = "own"
    threshold: float | None = None
    fixed_threshold = False  # whether that rule is known to be the best
    forecasts = False
    revision = 1
    trained_on: Mapping[str, int] = {}
    notes: Sequence[str] = ()

    def __init__(self, label: str, source: Source, description: Description) -> None:
        self.label, self.source, self.description = label, source, description

    def identity(self) -> Any:
        """Plain data that changes if its scores could."""
        return self.known_as

    def revised(self, revision: int | None = None) -> Any:
        """Its identity, at its own revision or at an earlier one."""
        revision = revision or self.revision
        return self.identity() if revision == 1 else [self.identity(), revision]

    def available(self, split: str) -> float:
        return 0 if split == "tune" and self.fixed_threshold else self.source.available(split)

    def record(
        self, split: str, first: int, batch: Batch, truth: Truth | None, how: Drawing
    ) -> dict[str, np.ndarray]:
        """What each block adds to the tally, on the devices that are scored."""
        found, scored = self._score(split, first, batch, truth, how), self.source.scored_devices
        decisive = found.scores[:, :scored].contiguous()
        if batch.choice is not None and found.choice is not None:
            # An active device with the wrong pilot is missed, whatever the threshold.
            wrong = found.choice[:, :scored] != batch.choice[:, :scored].cpu()
            decisive = decisive.masked_fill(wrong & batch.activity[:, :scored].cpu(), -torch.inf)
        elif batch.choice is not None:
            raise DetectorError(
                f"The detector {self.label!r} does not say which pilot each device sent, and a "
                "wrong one is an error. Return a score for each pilot, [..., N · choices], or a "
                "Detection with `choice`."
            )
        record = {
            "scores": decisive,
            "active": batch.activity[:, :scored].contiguous(),
            "converged": found.converged.contiguous(),
            "seconds": torch.full((len(found.scores),), found.seconds / len(found.scores)),
        }
        if truth and truth.channels is not None and self.threshold is not None:
            record["channel_error"] = self._channel_error(batch, truth.channels, found.scores)
        return {key: value.numpy(force=True) for key, value in record.items()}

    def _score(
        self, split: str, first: int, batch: Batch, truth: Truth | None, how: Drawing
    ) -> Found:
        raise NotImplementedError

    def _decisions(self, batch: Batch, scores: Tensor) -> Tensor:
        assert self.threshold is not None
        return scores >= self.threshold

    def _channel_error(self, batch: Batch, channels: Tensor, scores: Tensor) -> Tensor:
        """Every detector's decisions get the same receiver, told the interference's mean."""
        y, pilots, gains, noise, _ = batch
        cooperative, scored = self.source.cooperative, self.source.scored_devices
        level = self.source.interference_prior().mean[..., None].expand(y.shape[1:-1])
        if cooperative:  # only the first AP's channels are scored, and no other's bear on them
            y, gains, level, channels = y[:, 0], gains[:, 0], level[0], channels[:, 0]
            noise = noise[:, 0] if isinstance(noise, Tensor) and noise.dim() > 1 else noise
        # A device that is taken for idle has no part in the estimate, and a silent one none in
        # the error. Few are left without those.
        decisions = self._decisions(batch, scores).to(y.device)
        matters = decisions | batch.activity
        kept = matters.byte().argsort(dim=1, descending=True, stable=True)
        kept = kept[:, : max(int(matters.sum(1).max()), 1)]
        gains, decisions = (part.take_along_dim(kept, 1) for part in (gains, decisions))
        pilots = pilots.take_along_dim(kept[:, None], 2)
        estimate = estimate_channels(y, pilots, gains, noise, decisions, level)
        sent = channels[torch.arange(len(y), device=y.device)[:, None], kept]
        return channel_errors(estimate, sent * (kept < scored)[..., None])


class Genie(Entry):
    known_as, threshold, fixed_threshold = catalogue.GENIE, 0.5, True

    def __init__(self, label: str, source: Source) -> None:
        super().__init__(label, source, Description.of_genie())

    def _score(
        self, split: str, first: int, batch: Batch, truth: Truth | None, how: Drawing
    ) -> Found:
        assert truth is not None
        start = time.perf_counter()
        posterior = genie_posterior(
            *batch,
            truth.interference,
            self.source.activity_prior(),
            cooperative=self.source.cooperative,
            scored_devices=self.source.scored_devices,
        ).cpu()
        return Found(
            posterior, torch.ones(len(posterior), dtype=torch.bool), time.perf_counter() - start
        )

    def _decisions(self, batch: Batch, scores: Tensor) -> Tensor:
        return batch.activity


class StoredScores(Entry):
    def __init__(self, label: str, source: Source, given: Scores) -> None:
        super().__init__(label, source, Description(label))
        blocks = source.count if isinstance(source, Stored) else None
        sizes = source.total_devices, source.scored_devices
        self.matrix = given.matrix({size * source.signal.choices for size in sizes}, blocks)

    def identity(self) -> Any:
        return scores.digest(self.matrix)

    def available(self, split: str) -> float:
        if isinstance(self.source, Stored):
            return self.source.available(split)
        return len(self.matrix) if split == "test" else 0

    def _score(
        self, split: str, first: int, batch: Batch, truth: Truth | None, how: Drawing
    ) -> Found:
        start, count = self.source.origin(split) + first, len(batch.y)
        by_pilot = torch.tensor(self.matrix[start : start + count])
        chosen, choice = by_pilot.unflatten(1, (-1, self.source.signal.choices)).max(-1)
        return Found(chosen, torch.ones(count, dtype=torch.bool), np.nan, choice)


class Called(Entry):
    def __init__(self, label: str, source: Source, method: Method, device: torch.device) -> None:
        call, self.known_as, self._watched = build(method, source.offers(), source.scenario)
        self._version, self.threshold = method.version, method.threshold
        description = Description(label, probabilities=bool(method.probabilities))
        if isinstance(call, Detector):
            source = source.with_cooperation(call.cooperative)
            if call.needs_gains and not source.known_gains:
                raise ValueError("it needs gains, and the blocks have none.")
            if call.signal_model.choices != source.signal.choices:
                raise ValueError(
                    f"it takes {call.signal_model.choices} pilot(s) for each device, and the "
                    f"blocks have {source.signal.choices}. Give it their PilotChoice as its "
                    "`signal`."
                )
            if is_library(call) and call.signal_model.is_plain and not source.signal.is_plain:
                self.notes = [f"{label} is not told the signal model."]
            # A wrong choice of pilot is an error too, which the scores do not foresee.
            self.forecasts = call.forecasts and source.signal.choices == 1
            self.revision = call.revision
            if self.threshold is None and source.known_gains:
                self.threshold = call.threshold
            titled = label == call.name or (
                label == default_label(method) and not os.path.exists(label)
            )
            description = Description.of(call, None if titled else label)
            if method.probabilities is not None:
                description = description._replace(probabilities=method.probabilities)
        super().__init__(label, source, description)
        self.caller = Caller(on_device(call, device), label, method)
        digest = CodeDigest(call, code_only=True)
        records = [getattr(module, "training_record", None) for module in digest.modules]
        records += [getattr(module, "_gfd_training_record", None) for module in digest.modules]
        kept = [record for record in records if isinstance(record, dict)]
        self._trained_blocks = {
            m for record in kept for m in record.get("trained_blocks", "").split()
        }
        self.trained_on = {
            mark: count for record in kept for mark, count in record.get("held_out", {}).items()
        }

    def identity(self) -> Any:
        if self._version is not None:
            return ["version", str(self._version)]
        if self._watched is None and self.source.scenario is not None:
            return self.known_as
        if self._watched is None:  # the priors that it was given are not part of the blocks
            priors = [part for part in self.caller.call.children() if isinstance(part, Prior)]
            return [self.known_as, fingerprint([prior.arguments() for prior in priors])]
        digest = CodeDigest(self._watched)
        if digest.unreadable:
            warnings.warn(
                f"The detector {self.label!r} has a {digest.unreadable[0]}, in which a change "
                "cannot be seen, so it starts afresh in every run. To let it resume, give it a "
                "version: Method(detector, version='1').",
                stacklevel=2,
            )
        return [digest.value, self.threshold, self.caller.method.batched, self.caller.method.numpy]

    def _score(
        self, split: str, first: int, batch: Batch, truth: Truth | None, how: Drawing
    ) -> Found:
        if self.caller.form is None:  # on the same blocks in every process, so that they agree
            self.caller.prepare(self.source.first_blocks(PROBED_BLOCKS, how)[0])
        stored = isinstance(self.source, Stored)
        for k, mark in enumerate(block_marks(batch) if self._trained_blocks else []):
            if mark in self._trained_blocks:
                raise DetectorError(
                    f"The detector {self.label!r} was trained on block "
                    f"{self.source.origin(split) + first + k}. Compare it on other blocks, or on "
                    "those that `fit` was given, in the same order: only the held-out ones are "
                    "then used."
                )
        which = "tuning " * (split == "tune" and not stored)
        key = how.seed, 0 if stored else SPLITS.index(split)
        return self.caller(batch, self.source.origin(split) + first, key, which)


def labelled(detectors: Any) -> list[tuple[str, Any]]:
    """From a mapping, a list or one detector."""
    if isinstance(detectors, Mapping):
        pairs = [(str(label), given) for label, given in detectors.items()]
    else:
        listed = detectors if isinstance(detectors, list | tuple) else [detectors]
        pairs = [(label_of(given), given) for given in listed]
    if not pairs:
        raise ValueError("`detectors` is empty. Give a list, as in detectors=[joint_ml,joint_map].")
    require_distinct([label for label, _ in pairs])
    return pairs


def label_of(given: Any) -> str:
    detector = Method.of(given).detector
    known = isinstance(detector, str) and catalogue.is_known(detector)
    return default_label(given if known else Scores.recognise(detector) or given)


def require_distinct(labels: list[str]) -> None:
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"`detectors` repeats a name: {labels}. Tell them apart with the keys of a dict, or in "
            "a command with {name: ..., label: ...}."
        )


def line_up(
    detectors: list[tuple[str, Any]],
    source: Source,
    device: torch.device,
    genie: bool,
    point: tuple[str | None, Any],
) -> list[Entry]:
    """The genie joins for each number of APs in use, if the source knows the truth."""
    entries = []
    for label, given in detectors:
        try:
            entries.append(_entry(label, Method.of(given), source, device, point))
        except Exception as error:
            detail = error if isinstance(error, ValueError | OSError) else repr(error)
            raise ValueError(f"The detector {label!r} cannot be used: {detail}") from error
    for cooperative in sorted({entry.source.cooperative for entry in entries}):
        label = catalogue.GENIE + catalogue.COOPERATIVE * (cooperative and not source.cooperative)
        label += "_one_ap" * (source.cooperative and not cooperative)
        if genie and source.has_genie() and all(entry.label != label for entry in entries):
            entries.append(Genie(label, source.with_cooperation(cooperative)))
    return entries


def _entry(
    label: str, method: Method, source: Source, device: torch.device, point: tuple[str | None, Any]
) -> Entry:
    given = method.detector
    known = isinstance(given, str) and catalogue.is_known(given)
    name = catalogue.canonical(given) if known else ""
    if name.endswith(catalogue.COOPERATIVE) or method.cooperative is not None:
        source = source.with_cooperation(method.cooperative is not False)
    if name.removesuffix(catalogue.COOPERATIVE) == catalogue.GENIE:
        if not source.has_genie():
            raise ValueError(
                "it must be told the truth, which only a Scenario knows, and it assumes "
                "synchronous devices, independent Rayleigh fading, exact gains and no ADC."
            )
        return Genie(label, source)
    if isinstance(given, str | os.PathLike) and not known:
        method = replace(method, detector=filled(os.fspath(given), *point))
    if stored := not known and Scores.recognise(method.detector):
        if isinstance(stored.values, str | os.PathLike):
            stored = replace(stored, values=filled(os.fspath(stored.values), *point))
        return StoredScores(label, source, stored)
    return Called(label, source, method, device)
