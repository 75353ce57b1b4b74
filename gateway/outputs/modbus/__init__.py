"""The read-only SunSpec server on Modbus TCP."""
