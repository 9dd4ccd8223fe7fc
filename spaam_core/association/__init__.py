"""Links, dissolving, hypotheses, the binary program and the SPAAM schedule."""
