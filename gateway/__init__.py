"""packgate: a gateway from a rack of LiFePO4 packs to an inverter and Home Assistant.

Every module in this package is private. The public interface is listed in docs/interface.md.
"""

__version__ = "0.1.0"
