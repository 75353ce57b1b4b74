"""Simulated Seplos packs."""
