"""Where things are: the array, the users, and the angles between them."""
