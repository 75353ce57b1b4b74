"""What the inverter is told, from a snapshot to bytes. No I/O and no clock."""
