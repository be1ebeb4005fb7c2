"""A heterogeneous transformer, after Li, Chen, Wang, Yang and Wu (arXiv:2112.10086)."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from gfd_torch._checks import require_integer
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.learned import base
from gfd_torch.simulation import Scenario
from gfd_torch.solvers.linalg import energy, typical_level, unit_rows
from gfd_torch.solvers.problem import Solution

_LARGEST_LOGIT = 12.0


class _ByKind(nn.Module):
    """One module for the device tokens, and another for the signal token, which comes last."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        self.for_devices, self.for_signal = base.perceptron(*widths), base.perceptron(*widths)

    def forward(self, tokens: Tensor) -> Tensor:
        return torch.cat([self.for_devices(tokens[:, :-1]), self.for_signal(tokens[:, -1:])], 1)


class _Layer(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project, self.merge = _ByKind(width, 3 * width), _ByKind(width, width)
        self.feed_forward = _ByKind(width, 2 * width, width)
        # Layer norm, as batch norm would let a block's answer depend on its batch mates.
        self.before_attention, self.before_feed = nn.LayerNorm(width), nn.LayerNorm(width)

    def forward(self, tokens: Tensor) -> Tensor:
        projected = self.project(self.before_attention(tokens)).unflatten(-1, (3, self.heads, -1))
        attended = scaled_dot_product_attention(*projected.permute(2, 0, 3, 1, 4))
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return tokens + self.feed_forward(self.before_feed(tokens))


class _Network(nn.Module):
    def __init__(self, length: int, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.embed_device = base.perceptron(2 * length + 3, width, width)
        self.embed_signal = base.perceptron(length**2, width)
        self.encoder = nn.Sequential(
            *(_Layer(width, heads) for _ in range(layers)), nn.LayerNorm(width)
        )
        self.context = nn.MultiheadAttention(width, heads, batch_first=True)
        self.match = nn.Linear(width, width)

    def forward(self, devices: Tensor, signal: Tensor) -> Tensor:
        tokens = self.encoder(torch.cat([self.embed_device(devices), self.embed_signal(signal)], 1))
        context = (
            tokens[:, -1:] + self.context(tokens[:, -1:], tokens, tokens, need_weights=False)[0]
        )
        score = (self.match(tokens[:, :-1]) * context).sum(-1) / math.sqrt(tokens.shape[-1])
        return _LARGEST_LOGIT * (score / _LARGEST_LOGIT).tanh()


class ActivityTransformer(base.LearnedDetector):
    """Attention over one token for each device and one for the covariance, at one AP.

    It takes any pilots of length `pilot_length`, any N and any M, and is equivariant to the order
    of the devices. Pilots enter whitened by the covariance and gains as compressed ratios to
    it, so neither units nor the spread of the gains reach the network.
    """

    name, label = "transformer", "Transformer"

    def __init__(
        self, pilot_length: int, *, width: int = 48, layers: int = 3, heads: int = 2
    ) -> None:
        super().__init__()
        self.pilot_length = require_integer("pilot_length", pilot_length, 1, 512)
        self.width = require_integer("width", width, 1, base.MAX_WIDTH)
        self.layers = require_integer("layers", layers, 1, base.MAX_LAYERS)
        self.heads = require_integer("heads", heads)
        if width % heads:
            raise ValueError(
                f"Expected `width` to be a multiple of `heads`, but got {width} and {heads}."
            )
        self.network = _Network(pilot_length, width, layers, heads)

    @classmethod
    def _scenario_arguments(cls, scenario: Scenario) -> dict[str, Any]:
        base.require_one_ap(cls.__name__, scenario)
        return {"pilot_length": scenario.pilot_length}

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("pilot_length", "width", "layers", "heads")}

    def _block_bytes(self, inputs: Inputs) -> int:
        return super()._block_bytes(inputs) + 16 * self.width * inputs.devices

    def solve(self, blocks: Blocks) -> Solution:
        if blocks.pilots.shape[1] != self.pilot_length:
            raise ValueError(
                f"This ActivityTransformer takes pilots of length {self.pilot_length}, but got "
                f"{blocks.pilots.shape[1]}. Train one for that length, or use UnrolledCD."
            )
        rows, norms = unit_rows(blocks.pilots)
        level, root = typical_level(blocks.covariance)
        whitened = rows @ root.mT
        s, power = energy(whitened) + 1e-30, blocks.gains * norms
        ratios = [(x + 1e-6).log() for x in (power * s, level * s, power / level)]
        direction = (
            torch.view_as_real(whitened).flatten(-2) * (self.pilot_length / s).sqrt()[..., None]
        )
        devices = torch.cat([direction, (2 * torch.stack(ratios, -1)).asinh()], -1)[:, 0]
        signal = base.hermitian_features(level[..., None] * root @ root.mH)
        logits = base.apply_network(self.network, devices, signal)
        return base.fixed_depth(logits.sigmoid(), None, self.layers)
