"""Daly Smart BMS boards."""
