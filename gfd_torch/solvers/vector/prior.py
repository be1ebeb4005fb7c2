"""An activity prior in compiled code."""

from typing import NamedTuple

import numpy as np

from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.solvers.vector.compiler import inlined
from gfd_torch.solvers.vector.memory import as_array


class Terms(NamedTuple):
    """A LogPrior, with the terms that hold device i at `of_device[first[i] : first[i + 1]]`."""

    linear: np.ndarray
    members: np.ndarray
    coefficient: np.ndarray
    flipped: np.ndarray
    first: np.ndarray
    of_device: np.ndarray

    @classmethod
    def of(cls, log_prior: LogPrior) -> "Terms":
        linear, members, coefficient, flipped = map(as_array, log_prior)
        first = np.zeros(len(linear) + 1, np.int64)
        if not len(members):
            return cls(linear, members, coefficient, flipped, first, first[:0])
        term, slot = np.nonzero(members >= 0)
        device = members[term, slot]
        np.cumsum(np.bincount(device, minlength=len(linear)), out=first[1:])
        return cls(
            linear, members, coefficient, flipped, first, term[device.argsort(kind="stable")]
        )


@inlined
def prior_slope(terms: Terms, activity: np.ndarray, i: int) -> float:
    """At binary activities, the log-odds of device i given the others."""
    total = terms.linear[i]
    for entry in range(terms.first[i], terms.first[i + 1]):
        term = terms.of_device[entry]
        flipped = terms.flipped[term]
        product = -terms.coefficient[term] if flipped else terms.coefficient[term]
        for other in terms.members[term]:
            if other < 0 or product == 0:
                break
            if other != i:
                product *= 1 - activity[other] if flipped else activity[other]
        total += product
    return total
