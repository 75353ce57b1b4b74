"""EG4: the LL series over Modbus, and LifePower4 V1 with other Tianpower packs. They share nothing."""
