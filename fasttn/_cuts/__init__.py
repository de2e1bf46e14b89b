"""What the spectra of the unfoldings say about the structure: a floor, a start, exact ranks."""
