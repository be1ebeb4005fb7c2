"""Checking a scenario's settings, each alone and then together."""

from dataclasses import fields
from typing import TYPE_CHECKING

from gfd_torch import _checks as check
from gfd_torch.priors import ActivityPrior, FixedCountPrior
from gfd_torch.priors.interference import require_exponent
from gfd_torch.simulation.fading import CorrelatedFading
from gfd_torch.simulation.layouts import Hexagons, Planar, Positions
from gfd_torch.simulation.link_budget import LinkBudget

if TYPE_CHECKING:
    from gfd_torch.simulation.scenario import Scenario


def check_each(scenario: "Scenario") -> None:
    s = scenario
    check.require_number("cell_radius", s.cell_radius, 1e-6, 1e9)
    check.require_number("interferer_density", s.interferer_density, 0)
    check.require_type("activity", s.activity, ActivityPrior, "IndependentPrior(0.05)")
    if not isinstance(s.layout, Planar):
        require_exponent(s.path_loss_exponent)
    check.require_number("path_loss_exponent", s.path_loss_exponent, 0, 10)
    check.require_number("power_control", s.power_control, 0, 1)
    check.require_flag("cooperative", s.cooperative)
    check.require_choice("normalise_pilots", s.normalise_pilots, (None, True, False))
    for name in ("shadowing_db", "gain_error_db"):
        check.require_number(name, getattr(s, name), 0, 20)
    for name in ("num_devices", "pilot_length", "num_antennas"):
        check.require_integer(name, getattr(s, name))
    for name in ("neighbour_devices", "deployment_seed"):
        if getattr(s, name) is not None:
            check.require_integer(name, getattr(s, name), 0)
    if s.noise_power is not None:
        check.require_number("noise_power", s.noise_power, 0, above=True, why=check.DECIBEL_HINT)
    if s.snr_db is not None:
        check.require_number("snr_db", s.snr_db, -100, 100)
    if s.adc_bits is not None:
        check.require_integer("adc_bits", s.adc_bits, 1, 12)
    if not isinstance(s.layout, Hexagons | None):
        check.require_type("layout", s.layout, Planar, "Disc(1000)")
    if s.link_budget is not None:
        check.require_type("link_budget", s.link_budget, LinkBudget, "LinkBudget(transmit_dbm=13)")
    if not (s.fading is None or callable(s.fading)):
        example = "CorrelatedFading(0.5), or a function (rng, count, antennas)"
        check.require_type("fading", s.fading, CorrelatedFading, example)


def check_together(scenario: "Scenario") -> None:
    """A setting that would be ignored is an error too, or a sweep over it would show nothing."""
    s, budget, layout = scenario, scenario.link_budget, scenario.layout
    defaults = {item.name: item.default for item in fields(s)} | {"interferer_density": 0}

    def refuse(part: str, names: tuple[str, ...], why: str) -> None:
        for name in names:
            if getattr(s, name) != defaults[name]:
                raise ValueError(
                    f"{part} and `{name}` cannot go together: {why}. Set {name}={defaults[name]}."
                )

    if isinstance(layout, Planar):
        part = f"The `layout` {type(layout).__name__}"
        refuse(part, ("interferer_density", "neighbour_devices"), "only hexagons have other cells")
        refuse(part, ("cell_radius",), "the layout has its own size")
        if layout.num_aps == 1:
            refuse(part, ("cooperative",), "it has one AP")
    if isinstance(layout, Positions) and len(layout.devices) != s.num_devices:
        raise ValueError(
            f"The `layout` places {len(layout.devices)} devices, but `num_devices` is "
            f"{s.num_devices}. Make them agree."
        )
    if budget is not None:
        refuse("`link_budget`", ("path_loss_exponent", "noise_power"), "the budget sets it")
    if budget is not None and budget.target_snr_db is not None:
        refuse("`target_snr_db`", ("power_control", "snr_db"), "each is a rule for power control")
        if not isinstance(layout, Planar):
            raise ValueError(
                "`target_snr_db` and the hexagonal `layout` cannot go together. Use `snr_db`."
            )
    if budget is not None and not isinstance(layout, Planar):
        why = "In hexagons, a gentler slope would make the interference infinite."
        check.require_number("slope_db", budget.slope_db, 20, above=True, why=why)
    if s.snr_db is not None and s.power_control not in (0, 1):
        refuse("`snr_db`", ("power_control",), "one SNR is full power control")
    if (
        isinstance(s.activity, FixedCountPrior)
        and s.cooperative
        and s.neighbour_devices != s.num_devices
    ):
        refuse("A FixedCountPrior as `activity`", ("neighbour_devices",), "its cells are equal")
