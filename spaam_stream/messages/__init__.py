"""What travels on the topics. `docs/messages.md` describes it, and `schemas/` holds its JSON Schemas."""
