"""Packs as they appear on a line. Each takes its values from a mapping of address to Reading."""
