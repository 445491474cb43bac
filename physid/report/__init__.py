"""The HTML report, and its plots as matplotlib figures. Each plot makes a new pyplot figure, or draws into `figure`."""

from physid.report.figures import (
    plot_bode,
    plot_fit,
    plot_ranking,
    plot_residuals,
    plot_shocks,
    plot_states,
    plot_step,
)
from physid.report.nets import plot_net
from physid.report.page import write_report

__all__ = [
    "plot_bode",
    "plot_fit",
    "plot_net",
    "plot_ranking",
    "plot_residuals",
    "plot_shocks",
    "plot_states",
    "plot_step",
    "write_report",
]
