"""What builds the manual and keeps its examples true."""
