"""Every setting, with its checks, and how files, variables and flags set it."""
