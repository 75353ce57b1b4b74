"""packgate: a gateway from a rack of LiFePO4 packs to an inverter and Home Assistant.

This package is private, except for the Python names that docs/commands.md lists as public.
"""

__version__ = "0.1.0"
