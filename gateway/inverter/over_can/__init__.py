"""Telling the inverter over CAN, each second."""
