"""Tables as files, each with the name of its run and its totals."""

from valuation.outputs.captions import Caption
from valuation.outputs.files import arrow_pages, whole_file, write_file, write_workbook, writer

__all__ = ["Caption", "arrow_pages", "whole_file", "write_file", "write_workbook", "writer"]
