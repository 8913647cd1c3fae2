"""Matrices and time series from CSV, Excel, MATLAB and NumPy files."""
