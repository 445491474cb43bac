"""The HTML report, and its plots as matplotlib figures. Each plot makes a new pyplot figure, or draws into `figure`."""

from physid.report.nets import plot_net
from physid.report.page import write_report
from physid.report.signals import plot_fit, plot_states
from physid.report.verdicts import plot_ranking, plot_residuals

__all__ = ["plot_fit", "plot_net", "plot_ranking", "plot_residuals", "plot_states", "write_report"]
