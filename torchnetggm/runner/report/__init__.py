"""The report: one HTML file, made from a results folder alone, that opens offline."""

from torchnetggm.runner.report.page import write_report
from torchnetggm.runner.report.sentences import findings

__all__ = ["findings", "write_report"]
