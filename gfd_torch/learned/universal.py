"""Expectation propagation, unrolled, with a small network that corrects each layer."""

from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from gfd_torch._checks import require_integer, require_number
from gfd_torch.detectors.base import own_activity_prior, own_interference_prior
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.detectors.message_passing import links_of
from gfd_torch.learned.base import MAX_LAYERS, MAX_WIDTH, LearnedDetector, fixed_depth, perceptron
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.simulation import Scenario
from gfd_torch.solvers.message_passing import ep
from gfd_torch.solvers.message_passing.links import Links
from gfd_torch.solvers.problem import Solution

_LINK_FEATURES, _AP_FEATURES, _LINK_CORRECTIONS, _MEMORY = 13, 11, 4, 6
# Which links are modelled, as in `EP`. Trained weights depend on these.
_APS_PER_DEVICE, _AUDIBLE = 4, 0.3
# The relative change of the noise's level by which `_loop_gain` takes its finite difference.
_LEVEL_STEP = 1e-3


class _Features(NamedTuple):
    """Ratios only, so that neither units nor sizes reach the network."""

    links: Tensor  # [B, J, K, 13]
    aps: Tensor  # [B, J, 1, 11]
    weights: Tensor  # [B, J, 1, K], of each link in its AP's summary


class _Correction(NamedTuple):
    """Logits, which are zero before training. The first four are [B, J, K]."""

    evidence_scale: Tensor
    evidence_offset: Tensor
    damping: Tensor
    widening: Tensor  # of the site's variance
    floor_step: Tensor  # [B, J, 1]


class _Corrector(nn.Module):
    """One perceptron for every link, which all its layers share but for their biases."""

    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        self.hidden_bias = nn.Parameter(torch.zeros(layers, width))
        self.output_bias = nn.Parameter(torch.zeros(layers, len(_Correction._fields)))
        self.of_ap = perceptron(_AP_FEATURES + _MEMORY, width, 1 + width, silent=True)
        self.of_link = nn.Linear(_LINK_FEATURES + _MEMORY, width)
        self.output = perceptron(width, width, _LINK_CORRECTIONS + _MEMORY, silent=True)

    def forward(
        self, layer: int, features: _Features, memory: Tensor
    ) -> tuple[_Correction, Tensor]:
        of_ap = self.of_ap(torch.cat([features.aps, features.weights @ memory], -1))
        floor_step, context = of_ap[..., 0], of_ap[..., 1:]
        hidden = self.of_link(torch.cat([features.links, memory], -1))
        output = self.output(silu(hidden + (context + self.hidden_bias[layer])))
        per_link, to_remember = output.split([_LINK_CORRECTIONS, _MEMORY], -1)
        bias = 3 * self.output_bias[layer].double()  # the factor lets it learn faster
        link_bias, floor_bias = bias.split(_LINK_CORRECTIONS)
        logits = *(per_link + link_bias).unbind(-1), floor_step + floor_bias
        return _Correction(*logits), memory + to_remember


class Universal(LearnedDetector):
    """One trained network for any size and number of APs. Decide at 0.5.

    Each layer is an iteration of expectation propagation (`EP`), in which a small network corrects
    each link's evidence, damping and variance. The last layer sees the signal through a fitted
    covariance of the interference. The network is given only ratios, so one set of weights serves
    any N, L, M, number of access points (APs), units and load. The depth is fixed: it is
    differentiable, and never waits for the host between layers.

    It returns probabilities. It needs the gains and the priors, and takes the devices to be
    synchronous, in flat Rayleigh fading. `with_signal` gives it `ImpulsiveNoise`.

    `load_detector("universal", ...)` has the trained weights. This constructor starts afresh.

    Args:
        activity_prior: The devices' prior. Without one it can be trained and compared, as the
            blocks' source then gives the priors, but not called.
        interference_prior: The prior of the interference power, in the units of the inputs. None
            means that there is no interference.
        cooperative: Whether the inputs have an axis of APs.
        layers: The depth.
        width: The hidden size of the correcting network.
        max_loop_gain: Shortens a layer's step wherever the step times its loop gain would exceed
            this. Above 2, an overloaded cell swings between too many and too few active devices.
            The shipped detector has 1.6. None leaves the step to the network.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario(num_devices=100, pilot_length=20)
        >>> detector = gfd.load_detector(
        ...     "universal",
        ...     activity_prior=scenario.activity_prior(),
        ...     interference_prior=scenario.interference_prior(),
        ... )
        >>> y, pilots, gains, noise_power, active = scenario.sample(4)
        >>> found = detector(y, pilots, gains, noise_power).activity >= 0.5
        >>> bool((found == active).float().mean() > 0.95)
        True
    """

    name, label, rank = "universal", "Universal", 4
    returns_probabilities = calibrated = serves_any_priors = True
    learning_rate = 5e-3
    added_options = MappingProxyType({"max_loop_gain": None})

    def __init__(
        self,
        activity_prior: ActivityPrior | None = None,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool = False,
        *,
        layers: int = 10,
        width: int = 32,
        max_loop_gain: float | None = None,
    ) -> None:
        super().__init__(cooperative)
        self.activity_prior = None if activity_prior is None else own_activity_prior(activity_prior)
        self.interference_prior = (
            None if interference_prior is None else own_interference_prior(interference_prior)
        )
        self.layers = require_integer("layers", layers, 2, MAX_LAYERS)
        self.width = require_integer("width", width, 1, MAX_WIDTH // 16)
        if max_loop_gain is not None:
            max_loop_gain = require_number("max_loop_gain", max_loop_gain, 0, above=True)
        self.max_loop_gain = max_loop_gain
        self.corrector, self.readout = _Corrector(layers - 1, width), _Corrector(1, width)
        self.log_fitted_share = nn.Parameter(torch.zeros(()))

    @classmethod
    def _scenario_arguments(cls, scenario: Scenario) -> dict[str, Any]:
        interference = scenario.interference_prior()
        return super()._scenario_arguments(scenario) | {"interference_prior": interference}

    def _block_bytes(self, inputs: Inputs) -> int:
        return super()._block_bytes(inputs) + 16 * self.width * inputs.aps * inputs.devices

    def solve(self, blocks: Blocks) -> Solution:
        if (prior := self.activity_prior) is None:
            raise ValueError(
                "Universal must be told the priors. Pass activity_prior=... and "
                "interference_prior=... to load_detector, or call detector.with_priors(...) with "
                "them. Gibbs does without priors."
            )
        marginals = prior.marginals(blocks.gains.shape[-1], blocks.gains.device)
        mean = variance = torch.zeros_like(blocks.noise_power[..., None])
        if self.interference_prior is not None:
            moments = self.interference_prior.relative_to(blocks.noise_power)
            mean, variance = (moment[..., None] for moment in moments)
        links = links_of(blocks, _APS_PER_DEVICE, _AUDIBLE * (1 + mean))
        state = ep.begin(links, marginals, mean, variance, 1.0)
        memory = self.log_fitted_share.new_zeros(*links.power.shape, _MEMORY)
        prior_odds = (marginals.logit(1e-9) / 3 + 1).tanh().to(memory)[links.device]

        def decide(network: nn.Module, layer: int, seen: ep.Observation) -> tuple[Any, ...]:
            llr = ep.link_evidence(links, seen)
            features = _describe(links, state, seen, llr, prior, prior_odds)
            correction, remembered = network(layer, features, memory)
            # A link that tells nothing gets no offset, however many such links there are.
            deflection = (
                links.power / (links.power + seen.tau) * seen.effective_antennas(links).sqrt()
            )
            offset = correction.evidence_offset * deflection.tanh()
            llr = 2 * (llr * correction.evidence_scale.sigmoid() + offset)
            return links.summed(llr), correction, remembered

        for layer in range(self.layers - 1):
            seen = ep.observe(links, state)
            llr, correction, memory = decide(self.corrector, layer, seen)
            belief, damping = prior.posterior(llr), (correction.damping + 0.5).sigmoid()
            if (most := self.max_loop_gain) is not None:
                gain = _loop_gain(links, seen, llr, belief, prior)
                damping = damping.minimum(most / gain.clamp(min=most))
            state = _advance(links, state, seen, belief, damping, correction, layer)
        share = ep.FITTED_SHARE * self.log_fitted_share.double().exp()
        llr, *_ = decide(self.readout, 0, ep.observe_through_fitted(links, state, share))
        return fixed_depth(prior.posterior(llr), None, self.layers)


def _loop_gain(
    links: Links, seen: ep.Observation, llr: Tensor, belief: Tensor, prior: ActivityPrior
) -> Tensor:
    """By what factor an undamped step would overcorrect the level of each AP's noise, [B, J, 1].

    If τ is too low, every undecided device looks active at once. Their sites then widen, which
    raises τ for all of them. Each link's part in that is the load that its belief would add. A few
    large parts do not swing together, so twice their root sum of squares is taken off.
    """
    wiener = links.power / (links.power + seen.tau)
    slope = seen.effective_antennas(links) * wiener * seen.power / seen.tau
    rise = prior.posterior(llr + _LEVEL_STEP * links.summed(slope)) - belief
    parts = wiener * links.of_devices(rise) / (_LEVEL_STEP * links.signal.shape[-2])
    return parts.sum(-1, keepdim=True) - 2 * parts.norm(dim=-1, keepdim=True)


def _advance(
    links: Links,
    state: ep.State,
    seen: ep.Observation,
    belief: Tensor,
    damping: Tensor,
    correction: _Correction,
    layer: int,
) -> ep.State:
    floor_step = correction.floor_step + (0.5 if layer >= ep.FLOOR_WARM_UP else -2)
    floor = ep.next_floor(links, state, seen, floor_step.sigmoid())
    sites = ep.match_moments(links, state, seen, belief, 2 * correction.widening.sigmoid())
    moved = ep.move_sites(state, seen, sites, damping)
    return moved._replace(belief=belief, floor=floor)


def _describe(
    links: Links,
    state: ep.State,
    seen: ep.Observation,
    llr: Tensor,
    prior: ActivityPrior,
    prior_odds: Tensor,
) -> _Features:
    length, antennas, real = links.signal.shape[-2], links.num_antennas, prior_odds.dtype
    total = links.summed(llr)
    uncorrected = prior.posterior(total)
    total, log_odds, now, before = (
        links.of_devices(values.to(real))
        for values in (total, uncorrected.logit(1e-12), uncorrected, state.belief)
    )
    snr, shown, site, floor = (
        (part / seen.tau).to(real)
        for part in (links.power, seen.power, state.variance, state.floor)
    )
    wiener, load, change = snr / (1 + snr), site / (1 + site), state.variance_step.to(real)
    root_antennas = seen.effective_antennas(links).sqrt().to(real)
    unbounded = [
        llr.to(real),
        total,
        log_odds,
        2 * (shown - 1) * root_antennas,  # how far it is from an idle device's power
        2 * (shown / (1 + snr) - 1) * antennas**0.5,  # and from an active one's
    ]
    bounded = [now, before, load, floor - 0.5, prior_odds / 2, 2 * change]
    per_link = [
        _compress(torch.stack(unbounded)) / 2,
        _log_ratio(torch.stack([snr, shown])),
        2 * torch.stack(bounded),
    ]

    def over_links(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    level = (over_links(wiener * shown / (1 + before * snr)) + 1e-3) / (over_links(wiener) + 1e-3)
    levels = [level, seen.fit.filtered_energy / seen.fit.trace, state.floor / state.expected_floor]
    drifts = [(now - before) * wiener, before * (1 - before) * wiener, 2 * change]
    per_ap = [
        *(torch.full_like(level, 3 / size**0.5) for size in (antennas, length)),
        3 / root_antennas,
        2 * over_links(load) / length - 1,
        (seen.relative_variance * antennas).log1p().tanh().to(real),
        *(3 * _log_ratio(ratio.to(real)) for ratio in levels),
        *(_compress(6 * over_links(drift) / length) for drift in drifts),
    ]
    weights = (before + 0.01) * wiener
    return _Features(
        torch.cat(per_link).movedim(0, -1),
        torch.stack(per_ap, -1),
        (weights / (over_links(weights) + 1e-3))[..., None, :],
    )


def _compress(values: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it."""
    return values.clamp(min=0).log1p() - values.clamp(max=0).neg().log1p()


def _log_ratio(ratio: Tensor) -> Tensor:
    return 2 * ((ratio + 1e-9).log() / 4).tanh()
