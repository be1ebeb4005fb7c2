"""Dividing a batch into rounds, to bound its memory, and each round among threads."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from gfd_torch.simulation.data_phase import payload_values
from gfd_torch.simulation.draws import Draws, tile_sizes
from gfd_torch.simulation.memory import reuse_freed_memory
from gfd_torch.simulation.network import Network
from gfd_torch.simulation.synthesis import synthesise
from gfd_torch.simulation.threads import map_in_threads

# The fewest and the most rounds of an ordinary batch, and the blocks that are worth a round.
_FEWEST_ROUNDS, _MOST_ROUNDS, _LEAST_BLOCKS = 4, 8, 8
# A round's tensor operations cost too much beside less work than this.
_LEAST_ROUND_BYTES = 2**24
# Working memory that needs no saving, however small the output.
_WORKING_BYTES = 2**28
# On less than this, a thread costs more than it saves.
_LEAST_THREAD_BYTES = 2**21


def simulate(
    network: Network, seed: int, stream: int, blocks: range, out: Mapping[str, Tensor]
) -> None:
    """Fills `out`, whose tensors each have a row for each of the `blocks`."""
    if not blocks:
        return
    reuse_freed_memory()
    block_bytes = _working_bytes(network)
    output_bytes = sum(field.nbytes for field in out.values())
    for part in _split(blocks, _rounds(len(blocks), len(blocks) * block_bytes, output_bytes)):
        threads = min(torch.get_num_threads(), len(part) * block_bytes / _LEAST_THREAD_BYTES)
        # A user's own signal model may not be thread-safe.
        shares = _split(part, 1 if network.signal.own else max(int(threads), 1))
        _simulate_round(network, seed, stream, shares, _rows(out, blocks.start, part))


def _rounds(blocks: int, working_bytes: float, output_bytes: int) -> int:
    """Enough that a round works in half the output's memory.

    That is the same number for any batch but a small one, and so limits the number of operations.
    """
    needed = 2 * working_bytes / output_bytes
    usual = min(max(needed, _FEWEST_ROUNDS), _MOST_ROUNDS, blocks / _LEAST_BLOCKS)
    usual = min(usual, working_bytes / _LEAST_ROUND_BYTES)
    return math.ceil(max(usual, min(needed, working_bytes / _WORKING_BYTES)))


def _simulate_round(
    network: Network, seed: int, stream: int, shares: list[range], out: Mapping[str, Tensor]
) -> None:
    def finish_on_cpu(draws: Draws) -> None:
        draws.finish()
        drawn = {name: torch.from_numpy(array) for name, array in draws.arrays.items()}
        synthesise(network, drawn, _rows(out, shares[0].start, draws.blocks))

    runs = map_in_threads(lambda blocks: Draws(network, seed, stream, blocks), shares)
    for draws in runs:  # users' code may not be thread-safe, so it runs here, in order
        draws.draw_activity()
    device = out["y"].device
    if device.type == "cpu":
        map_in_threads(finish_on_cpu, runs)
    else:
        map_in_threads(Draws.finish, runs)
        synthesise(network, _upload(runs, device), out)


def _upload(runs: Sequence[Draws], device: torch.device) -> dict[str, Tensor]:
    """One copy of each array. From pinned memory, it lets the host go on to the next round."""
    drawn, pinned = {}, device.type == "cuda"
    for name, first in runs[0].arrays.items():
        parts = [draws.arrays[name] for draws in runs]
        shape, dtype = (sum(map(len, parts)), *first.shape[1:]), torch.from_numpy(first).dtype
        joined = torch.empty(shape, dtype=dtype, device="cpu", pin_memory=pinned)
        np.concatenate(parts, out=joined.numpy())
        drawn[name] = joined.to(device, non_blocking=pinned)
    return drawn


def _split(blocks: range, parts: int) -> list[range]:
    """Into runs of nearly equal length, none of them empty."""
    parts = min(parts, len(blocks))
    return [blocks[len(blocks) * k // parts : len(blocks) * (k + 1) // parts] for k in range(parts)]


def _rows(out: Mapping[str, Tensor], origin: int, blocks: range) -> dict[str, Tensor]:
    return {name: part[blocks.start - origin : blocks.stop - origin] for name, part in out.items()}


def _working_bytes(network: Network) -> float:
    """Roughly what one block needs beside its output."""
    aps, rows, antennas = network.num_aps, network.rows, network.num_antennas
    active_size, interferer_size = tile_sizes(network)
    tiles = network.mean_active / active_size + 0.5
    # In units of a complex128. The interferers' products are freed before the devices' begin.
    held: float = aps * (3 * rows * antennas + network.num_devices)
    products = tiles * active_size * network.structure.taps * 2 * (rows + aps * antennas)
    products += tiles * aps * rows * antennas
    if network.shared_pilots is None:
        copies = 0.5 if network.given.pilots in (None, "gaussian") else 1
        copies += 2.5 if network.given.normalise_pilots else 0
        held += copies * network.pilot_length * network.num_pilots
    for axes, _ in network.signal.inputs.values():
        held += aps * math.prod(network.sizes[axis] for axis in axes)
    if network.signal.own:
        held += 2 * rows * network.num_devices * network.structure.choices * network.structure.taps
    if interferers := network.mean_interferers:
        slots = interferers + interferer_size / 2
        held += slots * (rows + aps) / 2
        products = max(products, slots * rows * (2 + (aps > 1)) + 3 * aps * rows**2)
    return 16 * (held + products + payload_values(network))
