"""Filter banks: the class, starting banks, the file format and the shipped banks."""
