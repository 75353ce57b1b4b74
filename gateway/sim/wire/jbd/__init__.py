"""Simulated JBD packs."""
