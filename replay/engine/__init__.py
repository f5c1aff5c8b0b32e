"""Streaming the replay window through policies, once per replicate."""
