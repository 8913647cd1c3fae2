"""Certificates and their exact check. Imports no optimiser."""
