"""Answering an inverter that asks over RS485."""
