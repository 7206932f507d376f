"""Each command's flags, in a module of its name. Nothing heavy may be imported here."""
