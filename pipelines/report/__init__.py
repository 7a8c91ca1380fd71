"""One self-contained HTML page for judging a scan at a glance."""

from pipelines.report.page import render_page
from pipelines.report.recorder import Recorder

__all__ = ["Recorder", "render_page"]
