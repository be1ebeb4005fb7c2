"""A detector with the rest of a receiver behind it."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from gfd_torch import _checks as check
from gfd_torch import _naming
from gfd_torch.detectors import Detection
from gfd_torch.priors import IndependentPrior, InterferencePrior
from gfd_torch.receiver.arguments import Arguments
from gfd_torch.receiver.chain import Chain
from gfd_torch.signals import PLAIN, Beams, Combined
from gfd_torch.simulation.payload import Payload, require_carrier


class Reception(Detection):
    """A `Detection` with the further attributes that `Receiver` explains."""

    active: Tensor
    channels: Tensor
    bits: Tensor
    llr: Tensor


class Receiver(nn.Module):
    """A whole receiver around any detector: it finds the devices, their channels and their bits.

    The plain receiver estimates the detected devices' channels from the pilots by linear MMSE, and
    then their symbols, with the channels' errors counted as noise. In each further round the
    symbols serve as more pilots, and the devices' interference with each other is cancelled.

    Call it as you would the detector, with `y_data=` too. Beside the detector's own results, the
    `Detection` that it returns has these, which are zero for a device that is taken for idle:

    | Attribute | Shape | Meaning |
    |---|---|---|
    | `active` | `[..., N]` | Which devices it received: those with `activity >= threshold` |
    | `channels` | `[..., N, M]` or `[..., J, N, M]` | X in y = pilots · X + noise |
    | `llr` | `[..., N, T · bits_per_symbol]` | log P(1) - log P(0), as Sionna's decoders take it |
    | `bits` | The same | `llr > 0` |

    Args:
        detector: A detector, or your own function of `(y, pilots, gains, noise_power)` that returns
            scores. For `compare`, it may be anything that that takes, such as a built-in name.
        payload: What the data are. A study uses that of its blocks, so None will do there.
        rounds: How many times the data improve the channels. Most of the gain comes by 12.
        threshold: The score from which a device is active. None means the detector's own, or 0.5.
            With `gains=None` scores are powers, so it must be given.
        correct: Whether the rounds may add and drop devices, so that `activity` is a new score.
            That needs the gains, and scores in [0, 1]. None does it unless the detector has a
            signal model other than `Beams`, or a prior that ties devices together, which the data's
            test would ignore.
        interference_prior: Its mean is added to the noise. None takes the detector's. If that has
            none, the interference is estimated in each block that clearly has some.
        cooperative: Whether the inputs have an axis of J access points. None follows the detector.
        signal: `Beams`, to estimate the channels beam by beam. None follows the detector.

    Examples:
        >>> import gfd_torch as gfd
        >>> payload = gfd.Payload(symbols=50, modulation="qpsk")
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=40, payload=payload).sample(2)
        >>> receiver = gfd.Receiver(gfd.CovarianceML(), payload, rounds=12)
        >>> found = receiver(*batch[:4], y_data=batch.y_data)
        >>> found.channels.shape, found.llr.shape
        (torch.Size([2, 40, 64]), torch.Size([2, 40, 100]))
        >>> found.bits.equal(batch.bits)
        True
    """

    def __init__(
        self,
        detector: Any,
        payload: Payload | None,
        rounds: int = 0,
        *,
        threshold: float | None = None,
        correct: bool | None = None,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool | None = None,
        signal: Any = None,
    ) -> None:
        super().__init__()
        if payload is not None:
            check.require_type("payload", payload, Payload, "Payload(symbols=50)")
        if threshold is not None:
            check.require_number("threshold", threshold, -torch.inf)
        if interference_prior is not None:
            example = "scenario.interference_prior()"
            check.require_type("interference_prior", interference_prior, InterferencePrior, example)
        check.require_choice("correct", correct, (None, True, False))
        check.require_choice("cooperative", cooperative, (None, True, False))
        own = getattr(detector, "signal_model", PLAIN)
        self.signal, self._model = signal, own if signal is None else Combined.of(signal)
        for model in (own, self._model):
            require_carrier(model)
        self.detector, self.payload = detector, payload
        self.rounds = check.require_integer("rounds", rounds, 0, 1000)
        self.correct, self.cooperative = correct, cooperative
        self.interference_prior, self.given_threshold = interference_prior, threshold

    @property
    def threshold(self) -> float:
        """The one for deciding `activity >= threshold`."""
        given = self.given_threshold
        return getattr(self.detector, "threshold", 0.5) if given is None else given

    @threshold.setter
    def threshold(self, value: float) -> None:
        self.given_threshold = check.require_number("threshold", value, -torch.inf)

    def corrects(self, known_gains: bool = True) -> bool:
        """Whether the data may change which devices are active."""
        if not self.rounds or self.correct is False:
            return False
        is_possible = known_gains and 0 < self.threshold < 1
        if self.correct and not is_possible:
            raise ValueError(
                "`correct=True` needs the gains, and scores with a `threshold` between 0 and 1. "
                "Leave it out."
            )
        prior = getattr(self.detector, "activity_prior", None)
        models = getattr(self.detector, "signal_model", PLAIN).parts()
        knows_more = not (
            all(isinstance(model, Beams) and model in self._model.parts() for model in models)
            and isinstance(prior, IndependentPrior | None)
        )
        return is_possible and (bool(self.correct) or not knows_more)

    def forward(
        self,
        y: Tensor,
        pilots: Tensor,
        gains: Tensor | None,
        noise_power: Tensor | float,
        *,
        y_data: Tensor,
        **further: Any,
    ) -> Reception:
        """Detects the devices, and receives their data.

        Args:
            y: The received pilots, `[..., L, M]` or `[..., J, L, M]`.
            pilots: `[..., L, N]`.
            gains: `[..., N]` or `[..., J, N]`. With None, the detected devices' are estimated.
            noise_power: A float, `[...]` or `[..., J]`.
            y_data: The received data symbols, `[..., T, M]` or `[..., J, T, M]`.
            **further: For the detector, such as `line_of_sight` or `beam_powers`.
        """
        if isinstance(self.detector, str | os.PathLike | type) or not callable(self.detector):
            raise TypeError(
                f"Only a study can build the detector {self.detector!r:.60}. To call a Receiver, "
                "give it the detector itself, such as gfd.Gibbs()."
            )
        if gains is None and self.given_threshold is None:
            raise ValueError(
                "With `gains=None` the scores are powers, so the Receiver needs a `threshold`: the "
                "least power of an active device."
            )
        inputs = {name: further[name] for name in self._model.inputs.keys() & further.keys()}
        named = {*_naming.parameters(self.detector)}
        named |= {*getattr(self.detector, "signal_model", PLAIN).inputs}
        further = {k: v for k, v in further.items() if k in named or k not in inputs}
        if "y_data" in named:
            further["y_data"] = y_data
        found = self.detector(y, pilots, gains, noise_power, **further)
        return self.receive(found, y, pilots, gains, noise_power, y_data=y_data, **inputs)

    def receive(
        self,
        found: Any,
        *blocks: Any,
        y_data: Tensor,
        threshold: float | None = None,
        **further: Any,
    ) -> Reception:
        """The rest of `forward`, for what the detector has returned already.

        Args:
            found: Scores, a `Detection`, or a dict of its fields.
            *blocks: `y`, `pilots`, `gains` and `noise_power`.
            y_data: The received data symbols.
            threshold: The one at which the returned `activity` decides, if not its own.
            **further: The inputs of the signal model, such as `beam_powers`.
        """
        if self.payload is None:
            raise ValueError("Outside a study, a Receiver needs a `payload`, such as Payload(50).")
        fields = found.as_dict() if isinstance(found, Detection) else found
        fields = dict(fields) if isinstance(fields, Mapping) else {"activity": fields}
        cooperative = self.cooperative
        if cooperative is None:
            cooperative = getattr(self.detector, "cooperative", False)
        prior = self.interference_prior or getattr(self.detector, "interference_prior", None)
        given = Arguments(
            blocks, y_data, cooperative, prior, fields.get("choice"), self._model, further
        )
        if (rows := given.heard.y_data.shape[2]) != self.payload.symbols:
            raise ValueError(
                f"The `payload` has {self.payload.symbols} symbols, and `y_data` has {rows} rows. "
                f"Give the Receiver Payload(symbols={rows})."
            )
        scores = given.by_device("activity", fields.get("activity"))
        final = self.threshold if threshold is None else threshold
        start = self.threshold if self.corrects(given.known_gains) else None
        made = Chain(self.payload, self.rounds, final, start)(given, scores)
        assert made.llr is not None
        once = torch.ones(given.leading, dtype=torch.long, device=scores.device)
        usual = {"interference": None, "iterations": once, "converged": once.bool()}
        flat = made._asdict() | {"bits": made.llr > 0}
        shaped = {name: part.view(*given.leading, *part.shape[1:]) for name, part in flat.items()}
        return Reception(**usual | fields | shaped)

    def extra_repr(self) -> str:
        return f"{self.payload}, rounds={self.rounds}"
