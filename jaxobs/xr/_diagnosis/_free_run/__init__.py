"""The parts of `diagnose` for runs that assimilated nothing."""
