"""Simulated PACE packs."""
