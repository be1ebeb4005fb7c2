"""How much a study runs, and when a detector has run enough."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gfd_torch._checks import (
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_type,
)

MAX_BLOCKS, USUAL_BLOCKS = 10**7, 2000


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Further ways for `compare` to stop early. The column `stopped` says which one applied.

    Args:
        each: With `target_errors`, each detector stops as soon as it has made that many errors,
            and does not wait for the best. A pair is compared on the blocks that both saw.
        seconds: A time limit for each point, tuning included. The counts then depend on the
            machine. A resumed study counts the time that it had already spent.
        floor: Once a detector's error probability is below this, it skips the later values of the
            first key that changes the blocks. List those values from the hardest to the easiest.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_antennas=8)
        >>> budget = gfd.Budget(each=True, seconds=60)
        >>> results = gfd.compare(["amp"], scenario, target_errors=50, budget=budget, genie=False)
        >>> results.rows[0]["stopped"]
        'errors'
    """

    each: bool = False
    seconds: float | None = None
    floor: float | None = None

    def __post_init__(self) -> None:
        require_flag("budget.each", self.each)
        for name, most in (("seconds", math.inf), ("floor", 1)):
            if getattr(self, name) is not None:
                require_number(f"budget.{name}", getattr(self, name), 0, most, above=True)

    @classmethod
    def of(cls, given: Any) -> "Budget":
        """From None, a dict of its arguments, or a `Budget`, which is returned as it is."""
        if isinstance(given, Mapping):
            for key in given:
                require_choice("budget key", key, [item.name for item in fields(cls)])
            return cls(**given)
        given = cls() if given is None else given
        require_type("budget", given, cls, "Budget(seconds=60)")
        return given


@dataclass(frozen=True)
class Settings:
    """The arguments of `compare` that say how much to run."""

    realizations: int | None
    cooperative_realizations: int | None
    target_errors: int | None
    budget: Budget
    tuning_share: float
    false_alarm_rate: float
    batch_size: int | None
    rare: bool

    def __post_init__(self) -> None:
        for name in ("realizations", "cooperative_realizations", "target_errors", "batch_size"):
            if getattr(self, name) is not None:
                most = MAX_BLOCKS if name == "realizations" else math.inf
                require_integer(name, getattr(self, name), 1, most)
        require_flag("rare", self.rare)
        require_number("tuning_share", self.tuning_share, 0, 10)
        require_number("false_alarm_rate", self.false_alarm_rate, 0, 0.5, above=True)
        if self.budget.each and self.target_errors is None:
            raise ValueError(
                "`budget.each` stops each detector at `target_errors`, so set that too."
            )

    @property
    def stops_early(self) -> bool:
        return bool(self.target_errors or self.budget.seconds)
