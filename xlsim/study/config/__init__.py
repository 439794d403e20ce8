"""A config, from its text to the checked points of its sweep. No back end is loaded."""
