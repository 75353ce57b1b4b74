"""Packs as they appear on a line. Each takes its values from a live mapping of address to Reading.

Nothing here uses a driver's layouts or tables, so that the two sides cannot share a mistake.
"""
