"""The value that users hold: cores, diagonals, parts of the array, and its file."""
