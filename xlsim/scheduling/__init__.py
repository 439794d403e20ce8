"""Whom to serve, and how: selectors, and schedulers with their groups, slots and sub-arrays."""
