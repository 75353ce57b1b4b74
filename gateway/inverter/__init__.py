"""Telling the inverter: one encoder for each dialect, and the links that carry them."""
