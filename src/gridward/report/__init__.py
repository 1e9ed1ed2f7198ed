"""Building blocks for showing a result: as a summary, as an HTML page, and in a notebook.

Each study says what to show in a `Summary` of its own (`summary/base.py`). Everything here works
from a result alone, never from the case. Python prepares plain data, and the scripts in `assets`
draw it.
"""
