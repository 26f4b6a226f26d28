"""What several workflows share. Workflows import this, and never each other."""
