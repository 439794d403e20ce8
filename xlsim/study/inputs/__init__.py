"""The positions and channels that users bring in files."""
