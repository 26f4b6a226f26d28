"""The workflows that perturb, analyse and verify a gridded ensemble."""
