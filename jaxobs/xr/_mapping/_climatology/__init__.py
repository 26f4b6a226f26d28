"""The parts of `map_observations` for levels, seasons and cruises."""
