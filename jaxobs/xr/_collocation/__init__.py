"""The parts of `collocate`."""
