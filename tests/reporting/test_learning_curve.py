"""The figure of a training run."""

import pytest

from gfd_torch.reporting.learning_curve import learning_curve


@pytest.mark.parametrize(
    ("errors", "scale"), [([0.1, 0.001], "log"), ([0.1, 0], "symlog"), ([0], "linear")]
)
def test_the_learning_curve_has_a_place_for_every_error(errors, scale):
    points = [{"epoch": k, "minutes": k, "loss": 0.5, "error": e} for k, e in enumerate(errors)]
    error_axes, loss_axes = learning_curve(points, {"Joint MAP": 0.01}).axes
    low, high = error_axes.get_ylim()
    assert error_axes.get_yscale() == scale and all(low <= e <= high for e in [*errors, 0.01])
    assert error_axes.lines[1].get_label() == "Joint MAP" and len(loss_axes.lines) == 1
