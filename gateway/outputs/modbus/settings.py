"""The [modbus] settings."""

from gateway.outputs.listening import ListenSettings


class ModbusSettings(ListenSettings):
    listen: str = "127.0.0.1:5020"
