"""What every layer uses: arrays, threads, checks, errors, memory and files."""
