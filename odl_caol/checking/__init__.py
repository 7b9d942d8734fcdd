"""Checks of users' values, and frozen objects that are checked as they are made."""
