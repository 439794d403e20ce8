"""From the true channel to what the base station believes."""
