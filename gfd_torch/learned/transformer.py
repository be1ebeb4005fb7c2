"""A heterogeneous transformer, after Li, Chen, Wang, Yang and Wu (arXiv:2112.10086)."""

import math
from collections.abc import Collection
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention

from gfd_torch._checks import require_flag, require_integer
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.learned import base
from gfd_torch.simulation import Scenario
from gfd_torch.solvers.linalg import energy, scale_rows, typical_level, unit_rows
from gfd_torch.solvers.problem import Solution

_LARGEST_LOGIT = 12.0
_DEVICE_FEATURES, _SIGNAL_FEATURES = 6, 2


class _ByKind(nn.Module):
    """One module for the device tokens, and another for the signal token, which comes last."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        self.for_devices, self.for_signal = base.perceptron(*widths), base.perceptron(*widths)

    def forward(self, tokens: Tensor) -> Tensor:
        return torch.cat([self.for_devices(tokens[:, :-1]), self.for_signal(tokens[:, -1:])], 1)


class _Layer(nn.Module):
    def __init__(self, width: int, heads: int, coherence: bool) -> None:
        super().__init__()
        self.heads = heads
        self.project, self.merge = _ByKind(width, 3 * width), _ByKind(width, width)
        self.feed_forward = _ByKind(width, 2 * width, width)
        # Layer norm, as batch norm would let a block's answer depend on its batch mates.
        self.before_attention, self.before_feed = nn.LayerNorm(width), nn.LayerNorm(width)
        if coherence:
            self.coherence_weight = nn.Parameter(torch.ones(heads, 1, 1))

    def forward(self, tokens: Tensor, log_coherence: Tensor | None) -> Tensor:
        projected = self.project(self.before_attention(tokens)).unflatten(-1, (3, self.heads, -1))
        query, key, value = projected.permute(2, 0, 3, 1, 4)
        bias = None if log_coherence is None else self.coherence_weight * log_coherence
        attended = scaled_dot_product_attention(query, key, value, bias)
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return tokens + self.feed_forward(self.before_feed(tokens))


class _Network(nn.Module):
    def __init__(self, length: int, width: int, layers: int, heads: int, coherence: bool) -> None:
        super().__init__()
        per_device = _DEVICE_FEATURES if coherence else 2 * length + 3
        self.embed_device = base.perceptron(per_device, width, width)
        self.embed_signal = base.perceptron(_SIGNAL_FEATURES if coherence else length**2, width)
        self.encoder = nn.ModuleList(
            [*(_Layer(width, heads, coherence) for _ in range(layers)), nn.LayerNorm(width)]
        )
        self.context = nn.MultiheadAttention(width, heads, batch_first=True)
        self.match = nn.Linear(width, width)

    def forward(
        self, devices: Tensor, signal: Tensor, log_coherence: Tensor | None = None
    ) -> Tensor:
        tokens = torch.cat([self.embed_device(devices), self.embed_signal(signal)], 1)
        *layers, last_norm = self.encoder
        for layer in layers:
            tokens = layer(tokens, log_coherence)
        tokens = last_norm(tokens)
        context = (
            tokens[:, -1:] + self.context(tokens[:, -1:], tokens, tokens, need_weights=False)[0]
        )
        score = (self.match(tokens[:, :-1]) * context).sum(-1) / math.sqrt(tokens.shape[-1])
        return _LARGEST_LOGIT * (score / _LARGEST_LOGIT).tanh()


class ActivityTransformer(base.LearnedDetector):
    """A transformer with one token for each device and one for the received signal, at one AP.

    It follows Li, Chen, Wang, Yang and Wu, "Heterogeneous Transformer" (arXiv:2112.10086), and
    learns the task from examples, with no solver inside. It takes any pilots of the length that it
    was built for, any N and any M, and the order of the devices does not matter. Pilots enter
    whitened by the sample covariance and gains as ratios to it, so any units will do.

    `load_detector("transformer")` has trained weights.

    Args:
        pilot_length: L, the symbols in a pilot.
        width: The size of a token.
        layers: The number of encoder layers.
        heads: The attention heads of a layer. They must divide `width`.
        coherence: True adds a learned multiple of log |wᴴw'|² to the attention between two devices
            with unit whitened pilots w and w'. That says which devices can be mistaken for each
            other. `fit` uses True. False puts the pilots' entries into the tokens, as the authors
            do, and the network must then find that relation itself, which takes far more training.

    Examples:
        >>> import gfd_torch as gfd
        >>> detector = gfd.load_detector("transformer")
        >>> y, pilots, gains, noise_power, _ = detector.scenario.sample(2)
        >>> detector(y, pilots, gains, noise_power).activity.shape
        torch.Size([2, 100])
    """

    name, label = "transformer", "Transformer"
    training_options = MappingProxyType({"coherence": True})
    added_options = MappingProxyType({"coherence": False})

    def __init__(
        self,
        pilot_length: int,
        *,
        width: int = 48,
        layers: int = 3,
        heads: int = 2,
        coherence: bool = False,
    ) -> None:
        super().__init__()
        self.pilot_length = require_integer("pilot_length", pilot_length, 1, 512)
        self.width = require_integer("width", width, 1, base.MAX_WIDTH)
        self.layers = require_integer("layers", layers, 1, base.MAX_LAYERS)
        self.heads = require_integer("heads", heads)
        self.coherence = require_flag("coherence", coherence)
        if width % heads:
            raise ValueError(
                f"Expected `width` to be a multiple of `heads`, but got {width} and {heads}."
            )
        self.network = _Network(pilot_length, width, layers, heads, coherence)

    @classmethod
    def _scenario_arguments(cls, scenario: Scenario) -> dict[str, Any]:
        base.require_one_ap(cls.__name__, scenario)
        return {"pilot_length": scenario.pilot_length}

    @classmethod
    def options_of_state(cls, keys: Collection[str]) -> dict[str, Any]:
        return {"coherence": any(key.endswith("coherence_weight") for key in keys)}

    def _block_bytes(self, inputs: Inputs) -> int:
        pairs = self.coherence * (4 + self.heads) * inputs.devices
        return super()._block_bytes(inputs) + (16 * self.width + 8 * pairs) * inputs.devices

    def solve(self, blocks: Blocks) -> Solution:
        if blocks.pilots.shape[1] != self.pilot_length:
            raise ValueError(
                f"This ActivityTransformer takes pilots of length {self.pilot_length}, but got "
                f"{blocks.pilots.shape[1]}. Train one for that length, or use Universal."
            )
        rows, norms = unit_rows(blocks.pilots)
        level, root = typical_level(blocks.covariance)
        whitened = rows @ root.mT
        s, power = energy(whitened) + 1e-30, blocks.gains * norms
        logs = [(x + 1e-6).log() for x in (power * s, level * s, power / level)]
        ratios, directions = (2 * torch.stack(logs, -1)).asinh(), scale_rows(whitened, s.rsqrt())
        if self.coherence:
            inputs = _with_coherence(ratios, directions, power * s, root)
        else:
            entries = torch.view_as_real(directions).flatten(-2) * math.sqrt(self.pilot_length)
            signal = base.hermitian_features(level[..., None] * root @ root.mH)
            inputs = [torch.cat([entries, ratios], -1)[:, 0], signal]
        logits = base.apply_network(self.network, *inputs)
        return base.fixed_depth(logits.sigmoid(), None, self.layers)


def _with_coherence(
    ratios: Tensor, directions: Tensor, shares: Tensor, root: Tensor
) -> list[Tensor]:
    """The tokens' features and the attention's bias, none of which depends on the basis of the
    pilots or on their phases. `shares` is the part of the power along its pilot that each device
    would explain, which an active one can hardly exceed."""
    length, shares = directions.shape[-1], shares.clamp(max=1.5)
    products = torch.view_as_real(directions @ directions.mH)
    coherence = products[..., 0].square() + products[..., 1].square()
    noise_share = energy(directions @ root.conj())
    overlap = ((coherence - 1 / length) @ shares[..., None])[..., 0]
    own = [3 * shares - 2, (length * noise_share).asinh(), (overlap / 2).asinh()]
    devices = torch.cat([ratios, torch.stack(own, -1)], -1)[:, 0]
    signal = torch.stack([energy(root).mean(-1), shares.sum(-1) / length + 1e-6], -1).log() / 2
    return [devices, signal, pad((length * coherence + 1e-2).log(), (0, 1, 0, 1))]
