"""Everything that opens a file. Import from the modules, so that a run loads only what it uses."""
