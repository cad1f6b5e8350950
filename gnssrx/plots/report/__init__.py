"""report.html: one page that says whether a run worked, how well, and if not, why."""

from gnssrx.plots.report.page import write_report

__all__ = ["write_report"]
