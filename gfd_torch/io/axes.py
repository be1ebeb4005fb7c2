"""Working out which axis of each variable is which, from their sizes.

B is the blocks, J the APs, L the pilot length, M the antennas and N the devices. T and K count
a payload's symbols and bits.
"""

from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations, permutations, product
from typing import Any, NamedTuple

from gfd_torch.io.variables import FileProblem, Variable
from gfd_torch.signals import BUILT_IN, Combined

# Each role's axes in the order that the detectors take.
_AXES = {
    "y": "BJLM",
    "covariance": "BJLL",
    "pilots": "BLN",
    "gains": "BJN",
    "noise_power": "BJ",
    "activity": "BN",
    "choice": "BN",
    "y_data": "BJTM",
    "bits": "BNK",
    "true_channels": "BJNM",
}
LEGEND = "B blocks, J APs, L pilot length, M antennas, N devices"


def axes_of(model: Combined) -> dict[str, str]:
    """Each role's axes under a signal model, whose inputs are roles too."""
    parts: list[Any] = [*BUILT_IN, *model.own]
    inputs = {name: kind for part in parts for name, kind in part.inputs.items()}
    return _AXES | {name: "BJ" + axes for name, (axes, _) in inputs.items()}


class Layout(NamedTuple):
    """`labels` has a letter for each axis of each role, with "1" for an axis of length one.

    `rivals` are unusual orders of the signal that fit too, because an axis of blocks or APs
    happens to have the pilots' length. Only the numbers can tell them from the usual one.
    """

    labels: dict[str, str]
    sizes: dict[str, int]
    rivals: list[str]


def resolve_axes(
    variables: Mapping[str, Variable],
    stated: Mapping[str, str],
    cooperative: bool,
    model: Combined,
) -> Layout:
    """The one reading of the shapes that fits.

    Matrices are taken to be L×M and L×N, with blocks first or last. Other orders are allowed for
    as few variables as possible. Two readings that fit equally well are an error, never a guess.
    """
    axes = axes_of(model)
    for role, order in stated.items():
        if role not in variables:
            in_use = ", ".join(variables)
            raise FileProblem(f"--axes names `{role}`, but those in use are {in_use}.")
        _check_order(role, order, axes[role], cooperative)
    possible = [
        _readings(axes[role], variable.shape, stated.get(role), cooperative)
        for role, variable in variables.items()
    ]
    oddness = {
        labels: sum(is_odd[reading] for reading, is_odd in zip(labels, possible, strict=True))
        for labels in product(*possible)
        if _common_sizes(variables, labels, model)
    }
    fits = [labels for labels in oddness if oddness[labels] == min(oddness.values())]
    if len(fits) == 1:
        chosen, signal = fits[0], next(iter(variables))
        outer = [k for k, axis in enumerate(chosen[0]) if axis in "BJ"]
        rivals = {labels[0] for labels in oddness if any(labels[0][k] == "L" for k in outer)}
        return Layout(
            dict(zip(variables, chosen, strict=True)),
            _common_sizes(variables, chosen, model),
            [as_order(axes[signal], reading) for reading in sorted(rivals)],
        )
    if fits:
        raise FileProblem(_ambiguity(variables, fits, axes))
    raise FileProblem(
        f"The shapes do not fit together: {_listing(variables)}. Expected y L×M, pilots L×N and N "
        f"gains, with {'an axis J of APs and ' if cooperative else ''}an optional axis B of "
        "blocks. State another order as in --axes y=LMB; an axis of APs needs --cooperative. "
        "A signal with more rows than the pilots needs --max-delay, and several pilots for each "
        "device need --choices. For a grid of symbols by subcarriers, repeat L: --axes y=BMLL."
    )


def _check_order(role: str, order: str, axes: str, cooperative: bool) -> None:
    allowed = axes if cooperative else axes.replace("J", "")
    needed = axes.strip("BJ")
    least = "" if "1" in order else needed  # a 1 may stand for any of them
    if any(
        not least.count(axis) <= order.count(axis) <= allowed.count(axis)
        for axis in order.replace("1", "") + needed
    ):
        raise FileProblem(
            f"--axes {role}={order} should order the letters {allowed}; B may be left out, 1 "
            "marks an axis of length one, and J needs --cooperative."
        )


def _readings(
    axes: str, shape: tuple[int, ...], stated: str | None, cooperative: bool
) -> dict[str, bool]:
    """The ways to give each axis a letter, each with whether it is odd. Axes of length one are
    passed over only if no order fits the shape as it stands."""
    core = axes.strip("BJ")
    ap = "J" if cooperative and "J" in axes else ""
    outers = {ap, "B" + ap} | (set() if core else {"", "B"})  # APs may share a noise power
    usual = [order for outer in outers for order in (outer + core, core + outer[::-1])]
    usual = [order for order in usual if not order[len(shape) :].strip("BJ")]
    orders = ["".join(order) for outer in outers for order in permutations(outer + core)]
    if stated:
        usual = orders = [stated]
    passing_over = not _placed(orders, shape, passing_over=False)
    plain = _placed(usual, shape, passing_over)
    return {reading: reading not in plain for reading in _placed(orders, shape, passing_over)}


def _placed(orders: list[str], shape: tuple[int, ...], passing_over: bool) -> set[str]:
    """The readings in which one of the orders gives a letter to every axis longer than one.

    MATLAB drops trailing axes of length one, and any vector may be a row or a column.
    """
    readings = set()
    for order in orders:
        anywhere = passing_over or (len(order) == 1 and len(shape) == 2)
        for places in combinations(range(len(shape if anywhere else order)), len(order)):
            letters = dict(zip(places, order, strict=True))
            readings.add(
                "".join(letters.get(k, "1") if n != 1 else "1" for k, n in enumerate(shape))
            )
    return {reading for reading in readings if reading.count("1") == shape.count(1)}


def _common_sizes(
    variables: Mapping[str, Variable], labels: tuple[str, ...], model: Combined
) -> dict[str, Any]:
    """The sizes on which all variables agree, or {}. The signal, which comes first, sets B."""
    sizes: dict[str, Any] = {}
    roles = axes_of(model)
    for (role, variable), reading in zip(variables.items(), labels, strict=True):
        found = list(zip(reading, variable.shape, strict=True))
        for axis in set(roles[role]):
            lengths = [size for label, size in found if label == axis]
            # Blocks may share any argument, and APs may share a noise power.
            shared = axis == "B" and role in ("pilots", "gains", *model.inputs)
            if lengths or not (shared or role == "noise_power"):
                lengths += [1] * (roles[role].count(axis) - len(lengths))
            if role == "pilots" and axis == "L":  # L counts the rows of the signal
                pilot_length, lengths = lengths[0], []
            elif role == "pilots" and axis == "N":
                lengths = [size // model.choices * (size % model.choices == 0) for size in lengths]
            if 0 in lengths or any(sizes.setdefault(axis, size) != size for size in lengths):
                return {}
    # A user's model may fail on pilots that are read the wrong way round.
    with suppress(RuntimeError, IndexError):
        if model.rows(pilot_length, sizes["N"] * model.choices) == sizes["L"]:
            return sizes
    return {}


def spelt_out(order: str, shape: tuple[int, ...]) -> str:
    """A stated order with a 1 for each axis of length one, if it names just the other axes."""
    if "1" in order or len(order) != sum(size != 1 for size in shape):
        return order
    letters = iter(order)
    return "".join("1" if size == 1 else next(letters) for size in shape)


def as_order(axes: str, reading: str) -> str:
    """A reading as --axes takes it. That names every axis, so absent letters go to those of
    length one, unless there are more of those than letters."""
    if "1" in reading and len(reading) > len(axes.replace("J", "")) + ("J" in reading):
        return reading
    core = [axis for axis in axes.strip("BJ") if axis not in reading]
    spare = iter(core + [axis for axis in "BJ" if axis not in reading])
    order = "".join(next(spare, "") if axis == "1" else axis for axis in reading)
    return order + "".join(axis for axis in spare if axis in core)


def _listing(variables: Mapping[str, Variable]) -> str:
    return ", ".join(map(str, variables.values()))


def _ambiguity(
    variables: Mapping[str, Variable], fits: list[tuple[str, ...]], axes: Mapping[str, str]
) -> str:
    by_role = {role: sorted({fit[k] for fit in fits}) for k, role in enumerate(variables)}
    role = next(role for role, readings in by_role.items() if len(readings) > 1)
    flags = [f"--axes {role}={as_order(axes[role], reading)}" for reading in by_role[role]]
    return (
        f"The axes of `{role}` are ambiguous: the file holds {_listing(variables)}. Pass "
        f"{' or '.join(flags)} ({LEGEND})."
    )
