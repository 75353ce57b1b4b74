"""Cells, BMS, inverter and weather in virtual time. docs/simulation.md states the assumptions."""
