"""The HTML page, and the parts of it that Jupyter shows."""
