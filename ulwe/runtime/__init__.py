"""How a loop runs a policy, compiled or not: the offer, the lessons, and the bridge to Python."""
