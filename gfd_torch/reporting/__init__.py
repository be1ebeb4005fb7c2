"""A study's results as data, text, LaTeX and figures."""

from gfd_torch.reporting.deployment import plot_deployment
from gfd_torch.reporting.results import Results, load_results

__all__ = ["Results", "load_results", "plot_deployment"]
