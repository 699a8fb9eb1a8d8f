"""The experiments of the five source papers, run again. See docs/papers.md."""
