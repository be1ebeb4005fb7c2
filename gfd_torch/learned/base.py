"""What the learned detectors share."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor, nn

from gfd_torch.detectors.base import Detector
from gfd_torch.signals import SignalModel
from gfd_torch.simulation import Scenario
from gfd_torch.solvers.problem import Solution

MAX_LAYERS, MAX_WIDTH = 256, 8192


class LearnedDetector(Detector):
    """A detector with parameters, which `save_detector` can store.

    Attributes:
        scenario: What it was trained on, or None.
        threshold: After training, the one that did best on the validation blocks.
        training_record: Plain facts about that training, such as its steps and seconds.
        learning_rate, training_options: What `fit` uses for a model that is given by name, unless
            it is told otherwise: Adam's peak rate, and keywords for the constructor.
    """

    learning_rate = 2e-3
    # One block's arguments. An export keeps its scores, which show whether a user's class was
    # rebuilt as it was trained.
    _example: Mapping[str, Tensor] = MappingProxyType({})
    training_options: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, cooperative: bool = False, *, signal: Any = None) -> None:
        super().__init__(cooperative, signal=signal)
        self.scenario: Scenario | None = None
        self.training_record: dict[str, Any] = {}

    @classmethod
    def for_scenario(cls, scenario: Scenario, **options: Any) -> Self:
        """An untrained detector that fits the scenario."""
        for part in SignalModel.of(scenario.signal).parts():
            raise ValueError(
                f"{cls.__name__} does not support {type(part).__name__}. Train it on a scenario "
                "with no `signal`, or bring a network of your own."
            )
        detector = cls(**cls._scenario_arguments(scenario), **options)
        detector.scenario = scenario
        return detector

    @classmethod
    def _scenario_arguments(cls, scenario: Scenario) -> dict[str, Any]:
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments: plain values and priors."""
        raise NotImplementedError


def fixed_depth(activity: Tensor, interference: Tensor | None, depth: int) -> Solution:
    """A network has no tolerance to miss, so it reports its depth and `converged=True`."""
    iterations = torch.full_like(activity[:, 0], depth, dtype=torch.long)
    return Solution(activity, interference, iterations, iterations > 0)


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
        raise ValueError(f"{name} serves one AP. For cooperation use UnrolledCD or LearnedAMP.")
