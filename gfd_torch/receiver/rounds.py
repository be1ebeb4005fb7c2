"""Estimating channels and data in turn. The first pass, with no data known, is the plain receiver.

Each later one does three things that keep a wrong symbol from confirming itself.

- A symbol is detected with the channels that the other symbols give. Leaving it out changes them
  by a term of rank one, so all T symbols share one inverse for the channels and one equaliser.
- The equaliser is told only what the constellation adds to its own last answer, as in expectation
  propagation.
- Symbols that were fitted to the data would inflate the channels. Their posterior covariance
  makes up for that, as in EM.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gfd_torch.receiver.demapping import Evidence, moments, power, scatter
from gfd_torch.receiver.estimation import Estimate, Heard, error_covariance, estimate
from gfd_torch.simulation import Payload
from gfd_torch.solvers.linalg import diagonal, energy, real_dot

_DAMPING = 0.2
_LEAST_VARIANCE = 1e-6
# The most of a posterior's precision that is put down to the equaliser, whose part is removed.
_MOST_SHARE = 0.8
_CALIBRATING_STEPS = 3
# Below this mean variance a block has settled. Its equaliser then still doubts each symbol by the
# first of these, or by the second times the noise after the matched filter if that is less.
_SETTLED, _LINGERING_DOUBT = 0.02, (0.2, 5.0)


class Beliefs(NamedTuple):
    """What a pass leaves for the next. The last axis is that of the K devices."""

    mean: Tensor  # of each symbol, [B, T, K]
    variance: Tensor  # [B, T, K]
    prior_mean: Tensor  # what the equaliser is told, [B, T, K]
    prior_variance: Tensor  # [B, 1, K]
    covariance: Tensor  # of a typical symbol's error between devices, [B, K, K]

    def moved(self, place: Tensor, stays: Tensor) -> Self:
        """For a new list of devices [B, K]. One that `stays` had that `place` in the old."""

        def move(values: Tensor, unknown: float) -> Tensor:
            return values.take_along_dim(place[:, None], -1).where(stays[:, None], unknown)

        by_row = self._replace(covariance=move(self.covariance.mT, 0).mT)
        return type(self)(*map(move, by_row, (0, 1, 0, 1, 0)))


class Pass:
    """The channels, from the pilots and the `beliefs` about the data, and then the data from those.

    Attributes:
        estimate: Of the channels.
        beliefs: Those that it started from.
    """

    def __init__(
        self,
        heard: Heard,
        payload: Payload,
        beliefs: Beliefs | None,
        products: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self._heard, self._payload, self.beliefs = heard, payload, beliefs
        gram, matched = self._products = products or heard.pilot_products()
        doubt, self._surprise = None, gram.real.new_ones(())
        if beliefs is not None:
            # What is uncertain of a symbol counts as noise on it.
            self._trust = (1 + beliefs.variance[:, None] @ heard.gains[..., None]).reciprocal()
            self._trusted = beliefs.mean[:, None] * self._trust
            adjoint = self._trusted.mH.resolve_conj()
            gram = gram + adjoint @ beliefs.mean[:, None]
            doubt = self._trust.sum(-2, keepdim=True) * beliefs.covariance[:, None]
            matched = matched + adjoint @ heard.y_data
        self.estimate: Estimate = estimate(heard.gains, gram, matched, doubt)

    def next(self) -> "Pass":
        return Pass(self._heard, self._payload, self._update(), self._products)

    def final(self) -> Evidence:
        """With less confidence in a device whose symbols scatter more than they should, as they
        do beside an interferer or a device that was missed."""
        evidence = self._equalise(is_last=True)[0]
        excess = torch.ones_like(evidence.precision)
        for _ in range(_CALIBRATING_STEPS):
            weaker = evidence.weakened(excess)
            factor = scatter(weaker, *moments(weaker, self._payload), self._payload)
            excess = (excess * factor).clamp(min=1)
        return evidence.weakened(excess)

    def _update(self) -> Beliefs:
        evidence, covariance = self._equalise()
        # A symbol that leaves more unexplained than it should has an error, so it is less sure.
        mean, variance = moments(evidence.weakened(self._surprise**1.5), self._payload)
        typical = variance.mean(1, keepdim=True).clamp(min=_LEAST_VARIANCE)
        # Expectation propagation's division of the posterior by the evidence.
        per_part = 2 / self._payload.axes
        step = (per_part * typical).minimum(_MOST_SHARE / evidence.precision.clamp(min=1e-300))
        gain = (1 - step * evidence.precision).reciprocal()
        prior = (mean - step * evidence.matched) * gain, typical * gain
        if (old := self.beliefs) is not None:
            # The moments of a mixture of the new posterior and the old.
            apart = _DAMPING * (1 - _DAMPING) * power(mean - old.mean)
            variance = variance.lerp(old.variance, _DAMPING) + apart
            mean = mean.lerp(old.mean, _DAMPING)
            prior = (
                prior[0].lerp(old.prior_mean, _DAMPING),
                prior[1].lerp(old.prior_variance, _DAMPING),
            )
        # The equaliser's correlations between devices, with the posterior's variances.
        scale = (variance.mean(1).clamp(min=1e-30) / diagonal(covariance).clamp(min=1e-300)).sqrt()
        covariance = covariance * (scale[:, None] * scale[..., None])
        return Beliefs(mean, variance, *prior, covariance)

    def _equalise(self, is_last: bool = False) -> tuple[Evidence, Tensor]:
        """Linear MMSE detection over all APs, and its error covariance [B, K, K]."""
        (channels, covariance), beliefs = self.estimate, self.beliefs
        adjoint = channels.mH.resolve_conj()
        # The channels' errors count as noise.
        noise = 1 + diagonal(covariance).sum(-1)[..., None, None]
        if beliefs is None:
            gram = (channels @ adjoint / noise).sum(1)
            solver = _Equaliser(gram, torch.ones_like(self._heard.gains[:, :1]), self._payload)
            return solver.evidence(solver((self._heard.y_data @ adjoint / noise).sum(1)), 0)

        # Without symbol t, the channels are X - leverage[t]ᴴ · residual[t].
        mean = beliefs.mean[:, None]
        leverage = self._trusted @ covariance
        growth = (1 - real_dot(leverage, mean)[..., None]).clamp(min=1e-9).reciprocal()
        grams, matched = channels @ adjoint, self._heard.y_data @ adjoint
        projected = matched - mean @ grams  # the residuals, through the matched filters
        size = energy(self._heard.y_data) - real_dot(mean, matched + projected)
        lost = energy(leverage)[..., None] * growth / self._trust
        weight = (noise + lost.mean(-2, keepdim=True)).reciprocal()
        gram = _over_aps(grams * weight)
        projected = projected * (growth * weight)
        size = size[..., None].clamp(min=0) * growth.square() * weight

        def unexplained(change: Tensor) -> Tensor:
            """The matched filters' output, with the symbols moved from their means by `change`."""
            kept = 1 + _inner(change[:, None], leverage)
            own = kept * size - _inner(change[:, None], projected)
            return _over_aps(torch.addcmul(kept * projected, -own, leverage)) - change @ gram

        doubted = (beliefs.variance.mean(1) * diagonal(gram)).sum(-1)[:, None, None]
        usual = channels.shape[1] * channels.shape[-1] + doubted
        self._surprise = (_over_aps(size) / usual).clamp(min=1)
        variance = beliefs.prior_variance
        if not is_last:
            variance = variance.maximum(_lingering_doubt(beliefs, diagonal(gram)[:, None]))
        solver = _Equaliser(gram, variance, self._payload)
        start = beliefs.prior_mean - beliefs.mean
        found = solver(unexplained(start))
        # The shared equaliser is only nearly each symbol's own, so refine its answer once.
        found = found + solver(unexplained(start + found * solver.variance) - found)
        return solver.evidence(found, beliefs.prior_mean)


class _Equaliser:
    """Solves e (I + V G) = b for rows b, given the channels' Gram matrix G and prior variances V.

    The symbols' estimates then move by e V. Real symbols use the real parts alone, which halves
    the noise and the interference.
    """

    def __init__(self, gram: Tensor, variance: Tensor, payload: Payload) -> None:
        self._is_real = payload.axes == 1
        self._gram = gram.real if self._is_real else gram
        self.variance = variance * (2 / payload.axes)
        self._covariance = error_covariance(self.variance[:, 0], self._gram)
        self._inverse = self._covariance * self.variance.reciprocal()

    def __call__(self, rows: Tensor) -> Tensor:
        return rows.real @ self._inverse + 0j if self._is_real else rows @ self._inverse

    def evidence(self, found: Tensor, prior_mean: Tensor | float) -> tuple[Evidence, Tensor]:
        """What the data say of each symbol apart from its own prior, and the error covariance."""
        own = (self._gram * self._inverse.mT).real.sum(-1)[:, None].clamp(min=0)
        scale = diagonal(self._inverse)[:, None].clamp(min=1e-15).reciprocal()
        evidence = Evidence((found + own * prior_mean) * scale, own * scale)
        return evidence, self._covariance


def _lingering_doubt(beliefs: Beliefs, snr: Tensor) -> Tensor:
    """Once nearly all symbols are sure, their mean variance would lock in the wrong ones."""
    is_heard = snr > 0
    doubt = (beliefs.variance.mean(1, keepdim=True) * is_heard).sum(-1, keepdim=True)
    has_settled = doubt < _SETTLED * is_heard.sum(-1, keepdim=True)
    most, in_noise = _LINGERING_DOUBT
    return has_settled * in_noise / snr.clamp(min=in_noise / most)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right.conj()).sum(-1, keepdim=True)


def _over_aps(values: Tensor) -> Tensor:
    return values[:, 0] if values.shape[1] == 1 else values.sum(1)
