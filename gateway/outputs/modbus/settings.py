"""The [modbus] settings."""

from gateway.outputs.listen_address import ListenSettings


class ModbusSettings(ListenSettings):
    listen: str = "127.0.0.1:5020"
