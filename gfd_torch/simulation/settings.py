"""A scenario's settings, checked each alone and then together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

from torch import Tensor

from gfd_torch import _checks as check
from gfd_torch.priors import ActivityPrior, FixedCountPrior, IndependentPrior
from gfd_torch.priors.interference import require_exponent
from gfd_torch.signals import SignalModel
from gfd_torch.simulation.fading import ArrayFading, LocalScattering, OwnFading
from gfd_torch.simulation.layouts import Hexagons, Planar, Positions
from gfd_torch.simulation.link_budget import LinkBudget
from gfd_torch.simulation.payload import Payload

_PAPER_DENSITY = 2.5e-4


@dataclass(frozen=True, eq=False)
class Settings:
    """The fields of `Scenario`, which explains them."""

    cell_radius: float = 200
    interferer_density: float = None  # type: ignore[assignment]  # a float once built
    activity: ActivityPrior = field(default_factory=lambda: IndependentPrior(0.05))
    num_devices: int = 500
    path_loss_exponent: float = 3
    pilot_length: int = 40
    num_antennas: int = 60
    noise_power: float | None = None
    cooperative: bool = False
    neighbour_devices: int | None = None
    deployment_seed: int | None = None
    pilots: Tensor | str | None = field(default=None, repr=False)
    power_control: float = 0.0
    shadowing_db: float = 0.0
    normalise_pilots: bool | None = None
    layout: Hexagons | Planar | None = None
    link_budget: LinkBudget | None = None
    snr_db: float | None = None
    fading: ArrayFading | OwnFading | None = None
    signal: SignalModel | Sequence[SignalModel] | None = None
    adc_bits: int | None = None
    gain_error_db: float = 0.0
    payload: Payload | None = None

    def __post_init__(self) -> None:
        if self.interferer_density is None:
            density = 0 if isinstance(self.layout, Planar) else _PAPER_DENSITY
            object.__setattr__(self, "interferer_density", density)
        self._check_each()
        self._check_together()

    def _check_each(self) -> None:
        check.require_number("cell_radius", self.cell_radius, 1e-6, 1e9)
        check.require_number("interferer_density", self.interferer_density, 0)
        check.require_type("activity", self.activity, ActivityPrior, "IndependentPrior(0.05)")
        if not isinstance(self.layout, Planar):
            require_exponent(self.path_loss_exponent)
        check.require_number("path_loss_exponent", self.path_loss_exponent, 0, 10)
        check.require_number("power_control", self.power_control, 0, 1)
        check.require_flag("cooperative", self.cooperative)
        check.require_choice("normalise_pilots", self.normalise_pilots, (None, True, False))
        for name in ("shadowing_db", "gain_error_db"):
            check.require_number(name, getattr(self, name), 0, 20)
        for name in ("num_devices", "pilot_length", "num_antennas"):
            object.__setattr__(self, name, check.require_integer(name, getattr(self, name)))
        for name in ("neighbour_devices", "deployment_seed"):
            if getattr(self, name) is not None:
                check.require_integer(name, getattr(self, name), 0)
        if self.noise_power is not None:
            check.require_number(
                "noise_power", self.noise_power, 0, above=True, why=check.DECIBEL_HINT
            )
        if self.snr_db is not None:
            check.require_number("snr_db", self.snr_db, -100, 100)
        if self.adc_bits is not None:
            check.require_integer("adc_bits", self.adc_bits, 1, 12)
        if not isinstance(self.layout, Hexagons | None):
            check.require_type("layout", self.layout, Planar, "Disc(1000)")
        if self.link_budget is not None:
            check.require_type(
                "link_budget", self.link_budget, LinkBudget, "LinkBudget(transmit_dbm=13)"
            )
        if self.payload is not None:
            check.require_type("payload", self.payload, Payload, "Payload(symbols=50)")
        if not (self.fading is None or callable(self.fading)):
            example = (
                "CorrelatedFading(0.5), LocalScattering(10), or a function (rng, count, antennas)"
            )
            check.require_type("fading", self.fading, ArrayFading, example)

    def _check_together(self) -> None:
        """A setting that would be ignored is an error, or a sweep over it would show nothing."""
        budget, layout = self.link_budget, self.layout
        defaults = {item.name: item.default for item in fields(self)} | {"interferer_density": 0}

        def refuse(part: str, names: tuple[str, ...], why: str) -> None:
            for name in names:
                if getattr(self, name) != defaults[name]:
                    raise ValueError(
                        f"{part} and `{name}` cannot go together: {why}. "
                        f"Set {name}={defaults[name]}."
                    )

        if isinstance(layout, Planar):
            part = f"The `layout` {type(layout).__name__}"
            refuse(
                part, ("interferer_density", "neighbour_devices"), "only hexagons have other cells"
            )
            refuse(part, ("cell_radius",), "the layout has its own size")
            if layout.num_aps == 1:
                refuse(part, ("cooperative",), "it has one AP")
        if isinstance(layout, Positions) and len(layout.devices) != self.num_devices:
            raise ValueError(
                f"The `layout` places {len(layout.devices)} devices, but `num_devices` is "
                f"{self.num_devices}. Make them agree."
            )
        if isinstance(self.fading, LocalScattering) and self.num_antennas % self.fading.rows:
            raise ValueError(
                f"The {self.num_antennas} antennas cannot stand in {self.fading.rows} equal "
                "`rows`. Change one of the two."
            )
        if budget is not None:
            refuse("`link_budget`", ("path_loss_exponent", "noise_power"), "the budget sets it")
        if budget is not None and budget.target_snr_db is not None:
            refuse(
                "`target_snr_db`", ("power_control", "snr_db"), "each is a rule for power control"
            )
            if not isinstance(layout, Planar):
                raise ValueError(
                    "`target_snr_db` and the hexagonal `layout` cannot go together. Use `snr_db`."
                )
        if budget is not None and not isinstance(layout, Planar):
            why = "In hexagons, a gentler slope would make the interference infinite."
            check.require_number("slope_db", budget.slope_db, 20, above=True, why=why)
        if self.snr_db is not None and self.power_control not in (0, 1):
            refuse("`snr_db`", ("power_control",), "one SNR is full power control")
        if (
            isinstance(self.activity, FixedCountPrior)
            and self.cooperative
            and self.neighbour_devices != self.num_devices
        ):
            refuse("A FixedCountPrior as `activity`", ("neighbour_devices",), "its cells are equal")
