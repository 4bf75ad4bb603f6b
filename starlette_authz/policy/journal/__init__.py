"""How a policy changes: drafts, the stored log of changes, and a worker's copy that follows it."""
