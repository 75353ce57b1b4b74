"""JK (Jikong) inverter BMS, PB series."""
