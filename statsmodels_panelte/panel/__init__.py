"""Reading a formula and a frame into a Panel: indexing, dropping and sorting rows."""
