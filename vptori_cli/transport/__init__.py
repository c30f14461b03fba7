"""Transport past the tori: the last barrier, exit times, island chains, remnants and tangles of a problem."""
