"""A regular package, so that it is found before the one of this name that taky installs."""
