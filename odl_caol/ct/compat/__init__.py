"""What only the files and the names of earlier releases need."""
