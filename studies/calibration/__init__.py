"""Simulation-based calibration (Talts et al. 2018). It writes reports/calibration.md."""
