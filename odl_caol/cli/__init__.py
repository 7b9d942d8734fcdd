"""The ``odl-caol`` command. It parses, calls the library and prints."""
