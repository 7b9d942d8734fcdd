"""Hounsfield units."""

WATER = 0.02  # 1/mm
HU = WATER / 1000  # one modified Hounsfield unit: air is 0, water 1000
AIR_IN_DICOM = -1000
