"""One run as one HTML page that needs no network. Tables go in and text comes out."""

from valuation.report.contents import Contents, Movement
from valuation.report.page import render
from valuation.report.rejections import count_causes

__all__ = ["Contents", "Movement", "count_causes", "render"]
