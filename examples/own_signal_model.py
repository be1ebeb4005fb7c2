"""A signal model of your own: devices that are late by a fraction of a symbol.

Run it as `python own_signal_model.py`. It draws the error against the largest lag, for detectors
that know the model and for the same ones unaware of it.
"""

from dataclasses import dataclass

import torch

import gfd_torch as gfd


@dataclass(frozen=True)
class TimingError(gfd.SignalModel):
    """With rectangular pulses, a lag of τ symbols moves a share τ of each symbol into the next."""

    largest_lag: float = 1.0
    steps: int = 5

    def candidates(self, pilots: torch.Tensor) -> torch.Tensor:
        """From [..., L, N] to [..., L + 1, N, steps]: each pilot at each lag."""
        on_time = torch.nn.functional.pad(pilots, (0, 0, 0, 1))[..., None]
        late = torch.nn.functional.pad(pilots, (0, 0, 1, 0))[..., None]
        lags = torch.linspace(0, self.largest_lag, self.steps, device=pilots.device)
        return (1 - lags) * on_time + lags * late


def main(blocks: int = 500) -> gfd.Results:
    scenario = gfd.Scenario.preset("short_pilots", pilot_length=16, snr_db=-5, signal=TimingError())
    detectors = {
        "ML, aware": "covariance_ml",  # a name is given the scenario's model
        "EP, aware": "ep",
        "ML, unaware": gfd.CovarianceML(),  # an instance keeps its own, which here is none
        "EP, unaware": gfd.EP(scenario.activity_prior()),
    }
    sweep = {"signal.largest_lag": [0.2, 0.4, 0.6, 0.8, 1.0]}
    results = gfd.compare(detectors, scenario, sweep=sweep, realizations=blocks)
    print(results)
    figure = results.plot()
    figure.axes[0].set_xlabel("Largest lag (symbols)")
    figure.savefig("own_signal_model.png")
    return results


if __name__ == "__main__":
    main()
