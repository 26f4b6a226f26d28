"""DART's observation sequences, in ASCII and in binary."""
