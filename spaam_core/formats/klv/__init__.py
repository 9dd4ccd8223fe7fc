"""MISB KLV metadata: poses and corners from ST 0601, and targets from ST 0903."""
