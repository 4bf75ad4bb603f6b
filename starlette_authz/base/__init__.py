"""The types and small tools that every other folder shares. Imports nothing else of the package."""
