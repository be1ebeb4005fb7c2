"""The description of a user's own blocks."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

from gfd_torch._checks import (
    names_wrong_keywords,
    require_flag,
    require_integer,
    require_number,
    require_type,
)
from gfd_torch.priors import ActivityPrior, InterferencePrior


@names_wrong_keywords(
    var="variables",
    activity_probability="activity_prior",
    interference_mean="interference_prior",
    interference_variance="interference_prior",
    source="blocks",
    path="blocks",
    file="blocks",
)
@dataclass(frozen=True, eq=False)
class Data:
    """Your own labelled blocks, with whatever else must be said about them.

    `compare` and `fit` also take the blocks bare, if nothing need be said.

    Args:
        blocks: A path; a `Batch`, or a dict with its fields; a function such as
            `generate(n, seed)` that returns one; or an iterable of them.
        activity_prior: The devices' prior, for the detectors that take one. A file's own
            `activity_probability` also serves.
        interference_prior: The prior of the interference power, likewise. A file's own
            `interference_mean` and `interference_variance` also serve.
        signal: The blocks' signal model, which built-in detectors are then given. The blocks hold
            `line_of_sight` for `Rician`, and the labels `choice` for `PilotChoice`.
        scored_devices: Only the first this many devices are scored.
        held_out: The share of stored blocks, from the start, that `fit` leaves for `compare`.
        variables: The file's names for `y`, `pilots`, `gains`, `noise_power`, `activity`,
            `y_data`, `bits` and `true_channels`, where they differ.
        axes: The order of a variable's axes, where its sizes allow several: `{"y": "LMB"}`.
        cooperative: Whether the file has an axis of APs.
        gains_db: Whether the gains are in dB.
        noise_db: Whether the noise power is in dB.
        unknown_gains: Detectors are given `gains=None`.
        gains: One gain for every device, such as 1, in place of the blocks' own.
        noise_power: In place of the file's.
        num_antennas: M, for a file with `covariance` in place of `y`.
        labels_from: The first device's number, where `activity` lists indices.
        check: Whether to run `check_data` on the first blocks.

    Examples:
        >>> import gfd_torch as gfd
        >>> blocks = gfd.Scenario.preset("short_pilots").sample(10)._asdict()
        >>> data = gfd.Data(
        ...     blocks,
        ...     activity_prior=gfd.IndependentPrior(0.1),
        ...     interference_prior=gfd.InterferencePrior(0, 0),
        ... )
        >>> gfd.compare(["joint_map"], data, progress=False).rows[0]["blocks"]
        8
    """

    blocks: Any = field(repr=False)
    _: KW_ONLY
    activity_prior: ActivityPrior | None = None
    interference_prior: InterferencePrior | None = None
    signal: Any = None
    scored_devices: int | None = None
    held_out: float = 0.25
    variables: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    cooperative: bool = False
    gains_db: bool = False
    noise_db: bool = False
    unknown_gains: bool = False
    noise_power: float | None = None
    num_antennas: int | None = None
    labels_from: int | None = None
    gains: float | None = None
    check: bool = True

    def __post_init__(self) -> None:
        require_number("held_out", self.held_out, 0, 0.9)
        for name in ("variables", "axes"):
            require_type(name, getattr(self, name), Mapping, "{'y': ...}")
        kinds = {"activity_prior": ActivityPrior, "interference_prior": InterferencePrior}
        for name, kind in kinds.items():
            if getattr(self, name) is not None:
                require_type(name, getattr(self, name), kind, self._example(name))
        for name in ("scored_devices", "num_antennas"):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name))
        require_flag("check", self.check)
        for name, in_decibels in (("gains", self.gains_db), ("noise_power", self.noise_db)):
            if isinstance(value := getattr(self, name), Real) and in_decibels:
                require_number(name, value, -3000, 3000)
        if self.gains is not None and not self.gains_db:
            why = f"If it is in dB, pass {self._spell('gains_db', None, 'True')}."
            require_number("gains", self.gains, 0, above=True, why=why)
        if self.gains is not None and self.unknown_gains:
            raise ValueError("The gains cannot be both given and unknown. Leave one option out.")

    def _decibels(self) -> tuple[str, ...]:
        """The powers that are stated in dB."""
        return ("gains",) * self.gains_db + ("noise_power",) * self.noise_db

    def _spell(self, option: str, key: str | None, value: str) -> str:
        """How a message should tell the user to set an option."""
        return f"Data(..., {option}={value if key is None else {key: value}})"

    def _example(self, prior: str) -> str:
        made = "IndependentPrior(0.05)" if prior == "activity_prior" else "InterferencePrior(0, 0)"
        return self._spell(prior, None, made)
