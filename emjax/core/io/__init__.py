"""The file format, and how results are displayed."""
