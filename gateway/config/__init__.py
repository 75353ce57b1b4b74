"""The configuration: its file, its checks, and what it builds. Each section's keys are in a settings.py."""
