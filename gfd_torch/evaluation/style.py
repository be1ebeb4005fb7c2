"""How each detector and each axis looks, the same in every plot."""

import zlib
from pathlib import Path
from typing import Any

# Colours from Okabe and Ito's and Tol's palettes, which colour-blind readers can tell apart.
_KNOWN = {
    "covariance_ml": ("Covariance ML", "#E69F00", "v"),
    "joint_ml": ("Joint ML", "#0072B2", "s"),
    "joint_map": ("Joint MAP", "#D55E00", "o"),
    "group_lasso": ("Group-Lasso", "#56B4E9", "P"),
    "nnls": ("NNLS", "#999933", "X"),
    "amp": ("AMP", "#CC79A7", "^"),
    "ep": ("EP", "#009E73", "D"),
    "unrolled_cd": ("Unrolled CD", "#332288", "*"),
    "short_pilots": ("Corrected CD", "#882255", "h"),
    "learned_amp": ("Learned AMP", "#AA4499", ">"),
    "transformer": ("Transformer", "#117733", "p"),
    "genie": ("Genie bound", "#000000", "."),
}
_OTHER_COLOURS = ("#44AA99", "#CC6677", "#666666", "#8C510A", "#5E3C99")
_OTHER_MARKERS = "<dH8"

AXIS_LABELS = {
    "pilot_length": "Pilot length $L$",
    "num_antennas": "Antennas $M$",
    "num_devices": "Devices $N_0$",
    "interferer_density": r"Density of active interferers $\lambda$",
    "activity.p": "Activity probability $p_a$",
    "activity.correlation": r"Pair correlation $\eta$",
    "activity.group_size": "Group size",
}


def look(detector: str, aps: int) -> dict[str, Any]:
    """Keywords for a line. Seven APs are dashed, with hollow markers."""
    name = detector.removesuffix("_coop").removesuffix("_one_ap")
    if Path(name).name == "detector.npz":  # an export is known by its folder
        name = Path(name).parent.name or name
    pick = zlib.crc32(name.encode())
    other = (
        name.replace("$", r"\$"),
        _OTHER_COLOURS[pick % len(_OTHER_COLOURS)],
        _OTHER_MARKERS[pick % len(_OTHER_MARKERS)],
    )
    title, colour, marker = _KNOWN.get(name, other)
    return {
        "label": title if aps == 1 else f"{title}, {aps} APs",
        "color": colour,
        "marker": marker,
        "markersize": 5,
        "linewidth": 1.2,
        "linestyle": "-" if aps == 1 else "--",
        "markerfacecolor": colour if aps == 1 else "white",
    }
