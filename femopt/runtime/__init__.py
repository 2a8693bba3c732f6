"""What every layer shares: MPI habits, memory, progress, errors, options, files and caches."""
