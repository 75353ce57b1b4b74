"""Cells, BMS, bus and inverter, simulated. The daemon never imports this package."""
