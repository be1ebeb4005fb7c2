"""What reports call a swept key and its values."""

import re
from typing import Any

_KEY_LABELS = {
    "pilot_length": "Pilot length $L$",
    "num_antennas": "Antennas $M$",
    "num_devices": "Devices $N_0$",
    "interferer_density": r"Density of active interferers $\lambda$",
    "activity.p": "Activity probability $p_a$",
    "activity.correlation": r"Pair correlation $\eta$",
    "activity.group_size": "Group size",
    "activity.count": "Active devices $K$",
    "snr_db": "SNR (dB)",
    "adc_bits": "ADC bits",
    "gain_error_db": "Error in the gains (dB)",
    "fading.correlation": "Antenna correlation",
    "signal.max_delay": "Longest delay (symbols)",
    "signal.rician_factor": r"Rician factor $\kappa$",
    "link_budget.transmit_dbm": "Transmit power (dBm)",
    "payload.symbols": "Data symbols $T$",
    "payload.modulation": "Modulation",
    "iterations": "Iteration limit",
    "aps": "Access points",
}


def key_label(key: str) -> str:
    """In words. A name too short to be a word, such as n, stays as it is."""
    if key in _KEY_LABELS or not re.fullmatch(r"[a-z]{3,}[a-z_.]*", key):
        return _KEY_LABELS.get(key, key)
    return re.sub(r" db$", " (dB)", re.sub(r"[_.]", " ", key).capitalize())


def symbol(label: str) -> str:
    """The symbol that ends a label, or else all of it."""
    return re.sub(r"^[^$]* (\$[^$]+\$)$", r"\1", label)


def value_text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)
