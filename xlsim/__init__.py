"""Near-field downlink simulator for extra-large antenna arrays."""

__version__ = "0.1.0"
