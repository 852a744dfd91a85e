"""Figures and the HTML page. They take plain arrays and tables, and give PNG bytes and text."""

import logging

# Without a writable home matplotlib falls back on a temporary folder, and need not say so.
logging.getLogger("matplotlib").setLevel(logging.ERROR)
