"""Figures and the HTML page. They take plain arrays and tables, and give PNG bytes and text."""
