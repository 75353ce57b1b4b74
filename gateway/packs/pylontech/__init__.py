"""Pylontech modules, and the makes that imitate them."""
