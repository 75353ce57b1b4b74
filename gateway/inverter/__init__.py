"""Telling the inverter: what is said, and the two kinds of line that carry it."""
