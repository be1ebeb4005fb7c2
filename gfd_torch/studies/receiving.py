"""Putting a `Receiver` after the detector of a study's entry."""

from collections.abc import Mapping
from typing import Any

from gfd_torch import catalogue
from gfd_torch.detectors import Detector
from gfd_torch.receiver import Receiver
from gfd_torch.reporting.description import Description
from gfd_torch.signals import Combined
from gfd_torch.studies.entries import Called, Entry, Genie, TrueActivity
from gfd_torch.studies.observed import known_interference

RECEIVER_OPTIONS = ("rounds", "correct")


def add_receiver(
    entry: Entry, given: Receiver, options: Mapping[str, Any], has_usual_label: bool
) -> None:
    """`options` are those of the receiver's settings that the study changes."""
    source, is_told = entry.source, isinstance(entry, TrueActivity)
    if type(entry) is Genie:
        raise ValueError(f"a Receiver cannot take the genie. Use {catalogue.TRUE_ACTIVITY}.")
    if entry.receiver is not None:
        raise ValueError("a Receiver cannot take another. Give it the detector itself.")
    if not source.has_data:
        raise ValueError(
            "it needs `y_data`, and the blocks have none. Give the scenario a `payload`."
        )
    if (payload := source.payload or given.payload) is None:
        raise ValueError("the blocks have no `bits` to tell the modulation. Give it a Payload.")
    call = entry.caller.call if isinstance(entry, Called) else None
    start = entry.threshold if given.given_threshold is None else given.given_threshold
    settings = {name: options.get(name, getattr(given, name)) for name in RECEIVER_OPTIONS}
    # Scores on an unknown scale give the data's test no decisions to start from.
    has_no_scale = start is None and not isinstance(call, Detector)
    if settings["correct"] is None and (has_no_scale or is_told):
        settings["correct"] = False
    follows_blocks = given.signal is None and not isinstance(call, Detector)
    entry.receiver = receiver = Receiver(
        call,
        payload,
        **settings,
        threshold=start,
        interference_prior=given.interference_prior or known_interference(source),
        cooperative=source.cooperative,
        signal=source.signal.parts() if follows_blocks else given.signal,
    )
    corrects, about = receiver.corrects(source.known_gains), entry.description
    title = about.title + (", data-aided" if given.rounds else ", plain receiver")
    probabilities = about.probabilities and not corrects
    entry.description = Description(title if has_usual_label else entry.label, probabilities)
    prior, rounds = given.interference_prior, receiver.rounds
    entry.receiver_settings = [rounds, corrects and receiver.threshold, payload.modulation]
    entry.receiver_settings += [prior and prior.mean.tolist()]
    entry.receiver_settings += [] if given.signal is None else [Combined.of(given.signal).keys()]
    if entry.known_as != "own":
        entry.known_as = [entry.known_as, entry.receiver_settings]
    entry.threshold = given.given_threshold if entry.threshold is None else entry.threshold
    entry.forecasts = entry.forecasts and not corrects
    entry.outputs = {*entry.outputs, "channels", "bits", "llr"}
    if rounds and not (corrects or is_told or given.correct is False):
        note = f"The data do not correct the decisions of {entry.label}. See `correct`."
        entry.notes = [*entry.notes, note]
