"""Every figure of a run, and the HTML page that holds them."""

import logging

# Without a writable home matplotlib falls back on a temporary folder, and need not say so.
logging.getLogger("matplotlib").setLevel(logging.ERROR)
