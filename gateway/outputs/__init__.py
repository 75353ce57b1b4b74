"""Everything that only shows or stores a snapshot. Nothing here may delay the inverter."""
