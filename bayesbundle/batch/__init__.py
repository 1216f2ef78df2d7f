"""Many data sets through one bundle, and simulation-based calibration."""
