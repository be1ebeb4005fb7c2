"""A few sweeps of the torch backend, with their constants learned."""

import warnings
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor, nn

from gfd_torch._checks import has_values, require_integer, require_number
from gfd_torch.detectors.base import own_activity_prior, own_interference_prior
from gfd_torch.detectors.descent import map_problem
from gfd_torch.detectors.inputs import Blocks
from gfd_torch.learned.base import (
    MAX_LAYERS,
    MAX_WIDTH,
    LearnedDetector,
    apply_network,
    fixed_depth,
    perceptron,
)
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.simulation import Scenario
from gfd_torch.solvers.descent import parallel
from gfd_torch.solvers.descent.criteria import Likelihood
from gfd_torch.solvers.descent.model import Model
from gfd_torch.solvers.descent.problem import START_MARGIN
from gfd_torch.solvers.linalg import diagonal
from gfd_torch.solvers.problem import Solution

_FEATURES, _MEMORY, _READOUT_WIDTH = 7, 6, 16


class UnrolledCD(LearnedDetector):
    """Joint MAP's coordinate descent (CD), unrolled to a fixed depth, with its constants learned.

    It learns each sweep's step, momentum and prior weights, its start, and a small network that
    reads out the result. Untrained, it equals `JointMAP(..., backend="torch", max_sweeps=layers,
    tol=0)`. No parameter depends on the pilots or on any size. With a `correction` it is called
    corrected CD.

    `load_detector("unrolled_cd")` has weights for the paper's setting, and
    `load_detector("corrected_cd")` for the preset "short_pilots".

    Args:
        activity_prior: The devices' prior.
        interference_prior: The prior of the interference power. None fits no interference.
        cooperative: Whether the inputs have an axis of access points.
        layers: The number of sweeps.
        correction: The width of a small network that adjusts each device's step in each layer,
            or 0 for none. Corrected steps aim at the posterior, so they may raise the MAP
            objective and are not checked against it.
        readout: The share of the output that starts out coming from the read-out network.
        reference_noise: The noise power in the units of `interference_prior`. If it is given,
            the prior scales with each call's `noise_power`, so any units will do.

    Examples:
        >>> import gfd_torch as gfd
        >>> detector = gfd.load_detector("unrolled_cd")
        >>> y, pilots, gains, noise_power, _ = detector.scenario.sample(2)
        >>> detector(y, pilots, gains, noise_power).activity.shape
        torch.Size([2, 500])
    """

    name, label = "unrolled_cd", "Unrolled CD"
    learning_rate, training_options = 0.02, MappingProxyType({"readout": 1.0})

    def __init__(
        self,
        activity_prior: ActivityPrior,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool = False,
        *,
        layers: int = 2,
        correction: int = 0,
        readout: float = 0.0,
        reference_noise: float | None = None,
    ) -> None:
        super().__init__(cooperative)
        self.activity_prior = own_activity_prior(activity_prior)
        self.estimates_interference = interference_prior is not None
        self.interference_prior = own_interference_prior(
            interference_prior or InterferencePrior(0, 0)
        )
        self.layers = require_integer("layers", layers, 1, MAX_LAYERS)
        self.correction = require_integer("correction", correction, 0, MAX_WIDTH // 16)
        if correction:
            self.name, self.label = "corrected_cd", "Corrected CD"
        self.reference_noise = reference_noise
        if reference_noise is not None:
            require_number("reference_noise", reference_noise, 0, above=True)
        # Logarithms of factors on the step, the momentum and the two priors' weights.
        self.tuning = nn.Parameter(torch.zeros(layers, 4))
        self.start = nn.Parameter(torch.zeros(()))
        self.readout_share = nn.Parameter(torch.tensor(require_number("readout", readout, 0, 1)))
        memory = _MEMORY if correction else 0
        width = correction or _READOUT_WIDTH
        self.readout = perceptron(_FEATURES + memory, width, width, 1)
        self.correctors = nn.ModuleList(
            perceptron(2 * (_FEATURES + memory), width, width, 3 + memory, silent=True)
            for _ in range(layers if correction else 0)
        )

    @classmethod
    def _scenario_arguments(cls, scenario: Scenario) -> dict[str, Any]:
        interference = scenario.interference_prior() if scenario.interferer_density else None
        own = {"interference_prior": interference, "reference_noise": scenario.network.noise_power}
        return super()._scenario_arguments(scenario) | own

    def with_priors(
        self,
        activity_prior: ActivityPrior | None = None,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool | None = None,
    ) -> Self:
        other = super().with_priors(activity_prior, interference_prior, cooperative)
        if interference_prior is not None:  # it is in the caller's units
            other.estimates_interference = bool(interference_prior.mean.any())
            other.reference_noise = None
        return other

    def arguments(self) -> dict[str, Any]:
        names = ("activity_prior", "cooperative", "layers", "correction", "reference_noise")
        interference = self.interference_prior if self.estimates_interference else None
        return {"interference_prior": interference} | {name: getattr(self, name) for name in names}

    def solve(self, blocks: Blocks) -> Solution:
        base, criterion = self._model(blocks), Likelihood()
        start = parallel.first_guess(base, START_MARGIN * self.start.double().exp())
        state = parallel.begin(criterion, base, start)
        memory = start.new_zeros(start.shape[0], base.devices, _MEMORY if self.correction else 0)
        for layer, (step, momentum, activity_weight, interference_weight) in enumerate(
            self.tuning.double().exp()
        ):
            model = base._replace(
                log_prior=base.log_prior.scaled(activity_weight),
                stiffness=base.stiffness * interference_weight,
            )
            shape = parallel.survey(criterion, model, state)
            z, _ = parallel.propose(
                model, state, shape, parallel.STEP * step, parallel.MOMENTUM * momentum
            )
            if self.correction or layer == self.layers - 1:
                features = _describe(base, state.z, z, shape, blocks.num_antennas)
            if self.correction:
                z, memory = self._correct(layer, state.z, z, features, memory)
                state = parallel.State(z, z - state.z, state.trust, *criterion.fit(model, z))
            else:
                state = parallel.advance(criterion, model, state, z)
        activity, interference = base.split(state.z)
        belief = apply_network(self.readout, torch.cat([features, memory], -1))[..., 0].sigmoid()
        activity = activity.lerp(belief, self.readout_share.double().clamp(0, 1))
        return fixed_depth(activity, interference, self.layers)

    def _model(self, blocks: Blocks) -> Model:
        if self.reference_noise is not None:
            blocks = blocks._replace(
                noise_power=torch.full_like(blocks.noise_power, self.reference_noise)
            )
        problem = map_problem(blocks, self.activity_prior, self.interference_prior)
        received = diagonal(blocks.covariance).mean(-1)
        if (
            self.scenario
            and has_values(received)
            and ((received > 0) & (received < problem.mean / 8)).any()
        ):
            warnings.warn(
                f"This detector was trained with interference {problem.mean.mean():.0f} times the "
                "noise, and the whole signal here is far weaker, so it will miss devices. Train "
                'one for your network, or use "universal".',
                stacklevel=2,
            )
        return Model.of(problem._replace(joint=self.estimates_interference))

    def _correct(
        self, layer: int, old: Tensor, new: Tensor, features: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        own = torch.cat([features, memory], -1)
        context = own.mean(1, keepdim=True).expand_as(own)
        output = apply_network(self.correctors[layer], torch.cat([own, context], -1))
        devices = own.shape[1]
        before, after = old[:, :devices], new[:, :devices]
        towards_belief, log_odds, back = output[..., :3].unbind(-1)
        belief = (4 * (features[..., 0] + log_odds)).sigmoid()
        corrected = after + towards_belief * (belief - after) + back * (before - after)
        return torch.cat([corrected.clamp(0, 1), new[:, devices:]], 1), memory + output[..., 3:]


def _describe(
    model: Model, old: Tensor, new: Tensor, shape: parallel.Survey, antennas: int
) -> Tensor:
    """What one sweep knows about each device, [B, N, 7], free of units and of moderate size."""
    before, after = old[:, : model.devices], new[:, : model.devices]
    s, misfit = shape.size[..., : model.devices], shape.misfit[..., : model.devices]
    # The log-odds of "on" against "off", with every other coordinate held where it is.
    off = (1 - before[:, None] * s).clamp(min=1e-6)
    llr = ((s - misfit) / (off * (off + s)) - (s / off).log1p()).sum(1)
    log_odds = antennas * (llr + model.log_prior.gradient(before))
    information = s.square().sum(1) + 1e-12
    features = [
        (log_odds / 4).asinh() / 2,
        2 * before,
        2 * after,
        (after + 1e-3).log() / 3 + 1,
        (before - misfit.sum(1) / information).clamp(-2, 3),
        (misfit.sum(1) * (antennas / information).sqrt()).asinh() / 2,
        ((antennas * information).log() / 6 - 0.5).tanh(),
    ]
    return torch.stack(features, -1)
