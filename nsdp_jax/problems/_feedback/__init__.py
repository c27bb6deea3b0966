"""Output feedback of any order, for the H-infinity or the H2 norm."""
