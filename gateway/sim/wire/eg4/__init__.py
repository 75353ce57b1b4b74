"""Simulated EG4 packs."""
