"""One module for each file format, with its writer of R where it has one."""
