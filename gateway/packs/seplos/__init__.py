"""Seplos boards: V2 over ASCII, V3 over Modbus."""
