"""The positions and channels that a study takes from files."""
