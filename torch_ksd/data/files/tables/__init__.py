"""Cutting a text file or a workbook into a header, rows and cells, and reading their names."""
