"""SVDinsTN: fitting cores and diagonals under a penalty that removes slices of bonds."""
