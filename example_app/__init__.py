"""The Puddlewick Gazette: a small newsroom. Run it with `scripts/demo`, and start reading at access.py."""
