"""The package's version. Each saved plan records it."""

__version__ = "0.3.0"
