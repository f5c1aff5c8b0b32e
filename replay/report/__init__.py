"""The results, and their renderings as text, JSON, frames and HTML."""
