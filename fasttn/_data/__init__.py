"""The array being fitted: in memory, on disk or spread over MPI ranks, with or without gaps."""
