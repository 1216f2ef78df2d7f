"""The trained object, its region and its file."""
