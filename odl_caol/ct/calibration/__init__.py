"""What a scanner does that its description leaves out, found once for all slabs of a scan."""
