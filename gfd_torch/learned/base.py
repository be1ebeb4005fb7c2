"""What the learned detectors share."""

import copy
import inspect
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor, nn

from gfd_torch._checks import require_flag
from gfd_torch.detectors.base import Detector, own_activity_prior, own_interference_prior
from gfd_torch.priors import ActivityPrior, InterferencePrior, MVBPrior
from gfd_torch.signals.base import overrides
from gfd_torch.simulation import Scenario
from gfd_torch.solvers.problem import Solution

MAX_LAYERS, MAX_WIDTH = 256, 8192


class LearnedDetector(Detector):
    """A detector with parameters, which `fit` can train and `save_detector` can store.

    Attributes:
        scenario: What it was trained on, or None.
        threshold: After training, the one that did best on the validation blocks. It stays 0.5
            if the model is `calibrated`.
        training_record: Plain facts about that training, such as its steps and seconds.
        learning_rate: Adam's peak rate, unless `fit` is given another.
        training_options: The constructor's keywords when `fit` is given the model's name.
        added_options: Keywords that earlier releases lacked, with the values that those implied.
        calibrated: Whether `fit` aims at the posterior probability itself, with an unweighted loss.
        serves_any_priors: Whether its weights are meant for whatever priors it is given.
    """

    learning_rate = 2e-3
    # One block's arguments. An export keeps its scores, which show whether a user's class was
    # rebuilt as it was trained.
    _example: Mapping[str, Tensor] = MappingProxyType({})
    training_options: Mapping[str, Any] = MappingProxyType({})
    added_options: Mapping[str, Any] = MappingProxyType({})
    calibrated = False
    serves_any_priors = False

    def __init__(self, cooperative: bool = False, *, signal: Any = None) -> None:
        super().__init__(cooperative, signal=signal)
        self.scenario: Scenario | None = None
        self.training_record: dict[str, Any] = {}

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        """A network has a fixed depth. But an `MVBPrior` makes its tables from its values, and a
        signal model that recasts the blocks may branch on theirs."""
        recasts = any(overrides(part, "recast") for part in self.signal_model.parts())
        return not (recasts or any(isinstance(part, MVBPrior) for part in self.modules()))

    @classmethod
    def for_scenario(cls, scenario: Scenario, **options: Any) -> Self:
        """An untrained detector that fits the scenario."""
        for part in scenario.signal_model.parts():
            raise ValueError(
                f"{cls.__name__} does not support {type(part).__name__}. Train it on a scenario "
                "with no `signal`, or bring a network of your own."
            )
        detector = cls(**cls._scenario_arguments(scenario), **options)
        detector.scenario = scenario
        return detector

    @classmethod
    def _scenario_arguments(cls, scenario: Scenario) -> dict[str, Any]:
        return {"activity_prior": scenario.activity_prior(), "cooperative": scenario.cooperative}

    def lacks_priors(self) -> bool:
        """Whether it must be given them, by `with_priors`, before it can be called."""
        return self.serves_any_priors and self.activity_prior is None

    @classmethod
    def options_of_state(cls, keys: Collection[str]) -> dict[str, Any]:
        """The values of `added_options` that a stored state with these keys was made with."""
        return {}

    @classmethod
    def without_implied(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options as an earlier release stored them, if it could have."""
        return {k: v for k, v in options.items() if (k, v) not in cls.added_options.items()}

    def with_priors(
        self,
        activity_prior: ActivityPrior | None = None,
        interference_prior: InterferencePrior | None = None,
        cooperative: bool | None = None,
    ) -> Self:
        """The same network for another set-up. The two share their weights.

        Args:
            activity_prior: The devices' prior.
            interference_prior: The prior of the interference power, in the units of the inputs.
            cooperative: Whether the inputs have an axis of APs.

        Returns:
            A copy in which whatever was not given stays as it is.
        """
        changes: dict[str, Any] = {}
        if activity_prior is not None:
            changes["activity_prior"] = own_activity_prior(activity_prior)
        if interference_prior is not None:
            changes["interference_prior"] = own_interference_prior(interference_prior)
        if cooperative is not None and require_flag("cooperative", cooperative) != self.cooperative:
            changes["cooperative"] = cooperative
        for name in changes.keys() - inspect.signature(type(self)).parameters.keys():
            raise ValueError(f"{self.label} takes no `{name}`. Leave it out, or use Universal.")
        other = copy.copy(self)
        vars(other)["_modules"] = dict(self._modules)
        for name, value in changes.items():
            setattr(other, name, value)
        return other

    def adapted(self, priors: Mapping[str, Any]) -> Self:
        """As `with_priors`, leaving out any prior that it has no use for."""
        taken = {*inspect.signature(type(self)).parameters, "cooperative"}
        return self.with_priors(**{name: priors[name] for name in priors.keys() & taken})

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments: plain values and priors."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}


def fixed_depth(activity: Tensor, interference: Tensor | None, depth: int) -> Solution:
    """A network has no tolerance to miss, so it reports its depth and `converged=True`."""
    iterations = torch.full_like(activity[:, 0], depth, dtype=torch.long)
    return Solution(activity, interference, iterations, converged=iterations > 0)


def perceptron(*widths: int, silent: bool = False) -> nn.Sequential:
    """Linear layers with SiLU between them. A `silent` one starts by returning zero."""
    layers = [nn.Linear(widths[k], widths[k + 1]) for k in range(len(widths) - 1)]
    if silent:
        nn.init.zeros_(layers[-1].weight)
        nn.init.zeros_(layers[-1].bias)
    return nn.Sequential(*[part for layer in layers for part in (layer, nn.SiLU())][:-1])


def apply_network(network: nn.Module, *features: Tensor) -> Tensor:
    """Runs a network in its own precision, and returns double precision like the solvers."""
    # A DataParallel replica lists no parameters, but its layers still have their weights.
    dtype = next(part for part in network.modules() if isinstance(part, nn.Linear)).weight.dtype
    return network(*(part.to(dtype) for part in features)).double()


def hermitian_features(matrix: Tensor) -> Tensor:
    """The L² real numbers of a Hermitian matrix, compressed to a moderate range."""
    return (matrix.real + matrix.imag).flatten(-2).asinh()


def require_one_ap(name: str, scenario: Scenario) -> None:
    if scenario.cooperative:
        raise ValueError(
            f"{name} serves one AP. For cooperation use Universal, UnrolledCD or LearnedAMP."
        )
