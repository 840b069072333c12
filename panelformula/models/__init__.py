"""One folder for each function that a user calls, under that function's name."""
