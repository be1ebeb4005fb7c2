"""The data that an active device sends after its pilot."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gfd_torch._checks import as_tensor, require_choice, require_integer
from gfd_torch.signals import Combined
from gfd_torch.signals.base import overrides

# The axes that a symbol uses, real and imaginary, and the amplitudes on each, by their Gray label.
MODULATIONS = {"bpsk": (1, (1, -1)), "qpsk": (2, (1, -1)), "16qam": (2, (1, 3, -1, -3))}


@dataclass(frozen=True)
class Payload:
    """T data symbols that follow the pilot, over the same channels.

    With the channels X of y = pilots · X + noise, and symbols D `[T, N]` of mean power 1,

        y_data = D X + interference + noise.

    A scenario with a payload adds `y_data` and `bits` to its batches, and leaves the rest of them
    as it was. Interferers send data too, over the channels that their pilots had.

    Args:
        symbols: T.
        modulation: "bpsk", "qpsk" or "16qam". QPSK and 16-QAM have the Gray labels of 3GPP
            TS 38.211. BPSK sends 0 as 1, and 1 as -1.

    Examples:
        >>> import gfd_torch as gfd
        >>> payload = gfd.Payload(symbols=50, modulation="qpsk")
        >>> batch = gfd.Scenario.preset("short_pilots", payload=payload).sample(2)
        >>> batch.y_data.shape, batch.bits.shape
        (torch.Size([2, 50, 64]), torch.Size([2, 100, 100]))
        >>> payload.modulate(batch.bits).shape
        torch.Size([2, 100, 50])
    """

    symbols: int = 50
    modulation: str = "qpsk"

    def __post_init__(self) -> None:
        object.__setattr__(self, "symbols", require_integer("symbols", self.symbols, 1, 2**16))
        require_choice("modulation", self.modulation, MODULATIONS)

    @property
    def bits_per_symbol(self) -> int:
        """1, 2 or 4."""
        axes, amplitudes = MODULATIONS[self.modulation]
        return axes * (len(amplitudes).bit_length() - 1)

    @property
    def num_bits(self) -> int:
        """The bits that an active device sends in a block."""
        return self.symbols * self.bits_per_symbol

    @property
    def axes(self) -> int:
        """1 if the symbols are real, and otherwise 2. Their bits go to each axis in turn."""
        return MODULATIONS[self.modulation][0]

    @property
    def levels(self) -> tuple[float, ...]:
        """The values that each axis takes, in the order of their labels."""
        axes, amplitudes = MODULATIONS[self.modulation]
        power = axes * sum(amplitude**2 for amplitude in amplitudes) / len(amplitudes)
        return tuple(amplitude / power**0.5 for amplitude in amplitudes)

    def modulate(self, bits: Tensor) -> Tensor:
        """The complex symbols `[..., T]` that carry `bits` `[..., T · bits_per_symbol]`."""
        bits = as_tensor("bits", bits)
        if not bits.dim() or bits.shape[-1] % self.bits_per_symbol:
            raise ValueError(
                f"A {self.modulation} symbol carries {self.bits_per_symbol} bits, but `bits` is "
                f"{[*bits.shape]}. Put whole symbols along its last axis."
            )
        count = bits.shape[-1] // self.bits_per_symbol
        label, *lower = bits.bool().long().unflatten(-1, (count, -1, self.axes)).unbind(-2)
        for bit in lower:
            label = 2 * label + bit
        parts = torch.tensor(self.levels, dtype=torch.float64, device=bits.device)[label]
        return torch.view_as_complex(parts) if self.axes == 2 else parts[..., 0] + 0j


def carrying(symbols: int, bits: int) -> Payload:
    """The payload in which that many symbols carry that many bits."""
    for modulation in MODULATIONS:
        if (payload := Payload(symbols, modulation)).num_bits == bits:
            return payload
    raise ValueError(
        f"`y_data` has {symbols} symbols, and `bits` has {bits} for each device. Expected 1, 2 or "
        "4 bits a symbol, for BPSK, QPSK or 16-QAM."
    )


def require_carrier(signal: Combined) -> None:
    """Refuses a signal model that would change the data in a way that it does not describe."""
    for model in signal.parts():
        alone = Combined.of(model)
        if alone.max_delay or alone.max_offset or alone.tap_powers != (1.0,):
            why = "it would spread, scale or turn the data symbols too"
        elif overrides(model, "candidates") or overrides(model, "impair"):
            why = "it says what happens to the pilots, and not to the data"
        else:
            continue
        raise ValueError(
            f"{type(model).__name__} cannot carry a `payload`: {why}. Leave one of them out. "
            "A payload goes with any model that changes only the fading or the choice of a pilot."
        )
