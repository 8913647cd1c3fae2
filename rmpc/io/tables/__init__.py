"""Numbers from CSV, Excel, MATLAB and NumPy files."""
