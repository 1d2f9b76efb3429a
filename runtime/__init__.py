"""Internal: contracts, bus, supervisor and recording. Knows no biology and no control law."""
