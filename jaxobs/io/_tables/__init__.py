"""Text files and workbooks, read as columns that are not yet interpreted."""
