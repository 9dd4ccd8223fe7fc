"""The default track cost, link confidence, and what is learnt from the feed."""
