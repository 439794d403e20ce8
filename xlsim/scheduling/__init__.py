"""From positions to a schedule: groups of users, their time slots and their sub-arrays."""
